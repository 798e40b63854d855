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

- name: Look for the releases
  ansible.builtin.find:
    paths: /opt/cdcnet
    file_type: directory
    use_regex: true
    patterns: "^[0-9a-f]{12}$"
  register: releases

- name: Remove them
  ansible.builtin.file:
    path: "{{ item }}"
    state: absent
  loop: "{{ releases.files | map(attribute='path') | list }}"

- name: Remove the links, the settings and the units
  ansible.builtin.file:
    path: "{{ item }}"
    state: absent
  loop:
    - /opt/cdcnet/bin
    - /etc/cdcnet/cdcnetd.env
    - /etc/cdcnet/cluster.pem
    - /etc/cdcnet/hosts.txt
    - /etc/sysctl.d/60-cdcnet.conf
    - /usr/local/bin/cdcctl
    - /etc/systemd/system/cdcnetd.service
    - /etc/systemd/system/cdcnetd.service.d/shares.conf
    - /etc/systemd/system/cdcnet-cap@.service

# An operator may keep jobs or drop-ins of their own there.
- name: Remove the folders that are now empty
  ansible.builtin.command:
    cmd: rmdir --ignore-fail-on-non-empty {{ item }}
    removes: "{{ item }}"
  loop: [/opt/cdcnet, /etc/cdcnet, /etc/systemd/system/cdcnetd.service.d]

- name: Tell systemd
  ansible.builtin.systemd:
    daemon_reload: true
