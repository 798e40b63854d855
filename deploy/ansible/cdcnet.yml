# Install, upgrade or uninstall cdcnet on every host of an inventory. The first is the master.
- name: Deploy cdcnet
  hosts: "{{ cdcnet_hosts | default('all') }}"
  become: true
  gather_facts: false
  any_errors_fatal: true
  vars:
    members: "{{ groups[cdcnet_hosts | default('all')] }}"
    # Relative paths are the operator's, not the playbook's.
    here: "{{ lookup('env', 'PWD') }}"
    wheels: "{{ [here, cdcnet_wheels | default('wheels')] | path_join }}"
    key: "{{ [here, cdcnet_key | default('cluster.pem')] | path_join }}"
    rate: "{{ cdcnet_rate | default('') }}"
    shares: "{{ cdcnet_shares | default([]) }}"
    shared_folders: "{{ shares | reject('match', 's3://') | list }}"
  tasks:
    - name: Look for caps from an earlier run
      ansible.builtin.find:
        paths: /etc/systemd/system/multi-user.target.wants
        patterns: cdcnet-cap@*.service
        file_type: any
      register: enabled_caps

    - name: Install or uninstall
      ansible.builtin.include_tasks: "{{ {'present': 'install', 'absent': 'uninstall'}[cdcnet_state | default('present')] }}.yml"
