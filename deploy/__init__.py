"""Files for operators: the tc script, systemd units, an Ansible playbook, an EC2 template."""
