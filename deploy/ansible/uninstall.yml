# /var/lib/cdcnet and its owner stay, so that a later install finds the datasets.
- name: Look for the daemon's unit
  ansible.builtin.find:
    paths: /etc/systemd/system
    patterns: cdcnetd.service
  register: daemon_unit

- name: Stop the daemon and remove the cap
  ansible.builtin.systemd:
    name: "{{ item }}"
    state: stopped
    enabled: false
  loop: "{{ (daemon_unit.files + enabled_caps.files) | map(attribute='path') | map('basename') | list }}"

- name: Remove the program, the settings and the units
  ansible.builtin.file:
    path: "{{ item }}"
    state: absent
  loop:
    - /opt/cdcnet
    - /etc/cdcnet
    - /etc/sysctl.d/60-cdcnet.conf
    - /usr/local/bin/cdcctl
    - /etc/systemd/system/cdcnetd.service
    - /etc/systemd/system/cdcnetd.service.d
    - /etc/systemd/system/cdcnet-cap@.service

- name: Tell systemd
  ansible.builtin.systemd:
    daemon_reload: true
