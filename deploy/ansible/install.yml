- name: Check that there is one wheel of cdcnet, and a key
  run_once: true
  ansible.builtin.assert:
    quiet: true
    that:
      - query('fileglob', wheels + '/cdcnet-*.whl') | length == 1
      - key is file
    fail_msg: >-
      {{ wheels }} needs exactly one cdcnet wheel (from pip wheel), and {{ key }} must exist
      (cdcctl keygen cluster.pem).

- name: Look for Python's venv module
  ansible.builtin.command: python3 -c "import ensurepip"
  register: venv_module
  changed_when: false
  failed_when: false

- name: Install Python's venv module
  ansible.builtin.apt:
    name: python3-venv
    update_cache: true
  when: venv_module.rc != 0

- name: Add the daemon's user
  ansible.builtin.user:
    name: cdcnet
    system: true
    home: /var/lib/cdcnet
    create_home: false
    shell: /usr/sbin/nologin

- name: Make the folders
  ansible.builtin.file:
    path: "{{ item }}"
    state: directory
    mode: "0755"
  loop: [/etc/cdcnet, /opt/cdcnet, /etc/systemd/system/cdcnetd.service.d]

- name: Identify the wheels
  run_once: true
  become: false
  delegate_to: localhost
  ansible.builtin.find:
    paths: "{{ wheels }}"
    patterns: "*.whl"
    get_checksum: true
  register: offered

- name: Name the release by the wheels' contents
  ansible.builtin.set_fact:
    release: "/opt/cdcnet/{{ (offered.files | map(attribute='checksum') | sort | join | hash('sha1'))[:12] }}"

- name: Look for that release
  ansible.builtin.stat:
    path: "{{ release }}/installed"
  register: installed

# Beside the running one, so that a failed upgrade leaves the cluster as it was.
- name: Install the release
  when: not installed.stat.exists
  block:
    - name: Copy the wheels
      ansible.builtin.copy:
        src: "{{ wheels }}/"
        dest: "{{ release }}/wheels/"
        mode: "0644"
        directory_mode: "0755"

    # Each by its name, since pip would pass over the wheels of an extra, or of a user's jobs.
    - name: Install them into a venv
      ansible.builtin.shell:
        chdir: "{{ release }}"
        cmd: >-
          umask 022 && python3 -m venv . &&
          bin/pip install --quiet --no-index --find-links wheels
          $(ls wheels | sed -n 's/-.*[.]whl$//p' | sort -u) &&
          rm -r wheels && touch installed
        creates: installed

- name: Point at the release
  ansible.builtin.file:
    src: "{{ item.src }}"
    dest: "{{ item.dest }}"
    state: link
    follow: false
  loop:
    - { src: "{{ release }}/bin", dest: /opt/cdcnet/bin }
    - { src: /opt/cdcnet/bin/cdcctl, dest: /usr/local/bin/cdcctl }
  register: program

- name: Copy the key, the units and the tc script
  ansible.builtin.copy:
    src: "{{ item.src }}"
    dest: "{{ item.dest }}"
    mode: "{{ item.mode }}"
  diff: false
  loop:
    - { src: "{{ key }}", dest: /etc/cdcnet/cluster.pem, mode: "0600" }
    - { src: ../systemd/cdcnetd.service, dest: /etc/systemd/system/, mode: "0644" }
    - { src: ../systemd/cdcnet-cap@.service, dest: /etc/systemd/system/, mode: "0644" }
    - { src: ../tc/cdcnet-tc, dest: /opt/cdcnet/bin/, mode: "0755" }
  register: copied

- name: Write the hosts list and the settings
  ansible.builtin.template:
    src: "{{ item | basename }}.j2"
    dest: "{{ item }}"
    mode: "0644"
  loop:
    - /etc/cdcnet/hosts.txt
    - /etc/cdcnet/cdcnetd.env
    - /etc/systemd/system/cdcnetd.service.d/shares.conf
  register: written

- name: Find the interface toward the other hosts
  vars:
    peer: "{{ members | reject('eq', inventory_hostname) | first }}"
  ansible.builtin.shell: >-
    ip -o route get "$(getent ahosts {{ hostvars[peer].cdcnet_address | default(hostvars[peer].ansible_host) | default(peer) | quote }} | awk 'NR == 1 { print $1 }')" |
    sed 's/.* dev \([^ ]*\).*/\1/' | xargs systemd-escape --template cdcnet-cap@.service
  register: cap_unit
  changed_when: false
  when: rate | length > 0

# Many systems allow 212,992 bytes, which limits multicast. A container cannot change them.
- name: Raise the limits of socket buffers
  ansible.builtin.shell: |
    set -e
    for name in rmem_max wmem_max; do
        setting=/proc/sys/net/core/$name
        if [ -w "$setting" ] && [ "$(cat "$setting")" -lt 4194304 ]; then
            echo 4194304 > "$setting"
            echo "net.core.$name = 4194304" | tee -a /etc/sysctl.d/60-cdcnet.conf
        fi
    done
  register: buffers
  changed_when: buffers.stdout | length > 0

- name: Remove the caps that are no longer wanted
  ansible.builtin.systemd:
    name: "{{ item }}"
    state: stopped
    enabled: false
  loop: "{{ enabled_caps.files | map(attribute='path') | map('basename') | reject('eq', cap_unit.stdout | default('')) | list }}"

- name: Start the cap and the daemon
  ansible.builtin.systemd:
    name: "{{ item }}"
    enabled: true
    daemon_reload: true
    state: "{{ 'restarted' if program.changed or copied.changed or written.changed else 'started' }}"
  loop: "{{ cap_unit.stdout_lines | default([]) + ['cdcnetd.service'] }}"

- name: Wait until every node is up
  run_once: true
  ansible.builtin.command: /opt/cdcnet/bin/cdcctl status --peers /etc/cdcnet/hosts.txt
  register: status
  until: status.rc == 0
  retries: 15
  delay: 2
  changed_when: false

- name: Look for earlier releases
  ansible.builtin.find:
    paths: /opt/cdcnet
    file_type: directory
    use_regex: true
    patterns: "^[0-9a-f]{12}$"
    excludes: "{{ release | basename }}"
  register: earlier

- name: Remove them
  ansible.builtin.file:
    path: "{{ item }}"
    state: absent
  loop: "{{ earlier.files | map(attribute='path') | list }}"
