"""The tools of the deployment page that would reach other machines: stand_ins.py TOOL ARGUMENTS...

Each checks its arguments against the files that we ship, and answers as the real one would.
"""

import re
import subprocess
import sys
from pathlib import Path

TOOLS = ("aws", "ssh", "ansible-playbook", "pip", "sudo")
TEMPLATE = Path("deploy/ec2/cluster.yml")


def entries(section):
    """Of the template, by name."""
    text = re.search(rf"^{section}:\n(.*?)(?=^\w|\Z)", TEMPLATE.read_text(), re.DOTALL | re.M)[1]
    return dict(re.findall(r"^  (\w+):\n((?:    .*\n)+)", text, re.M))


def aws(*words):
    line, stack = " ".join(words), Path("stack")
    if words[1] == "deploy":
        assert f"--template-file {TEMPLATE}" in line
        given, parameters = set(re.findall(r"(\w+)=", line)), entries("Parameters")
        assert {name for name, text in parameters.items() if "Default" not in text} <= given
        assert given <= parameters.keys()
        stack.write_text(words[words.index("--stack-name") + 1])
    elif words[1] == "describe-stacks":
        assert f"--stack-name {stack.read_text()} " in line
        value = entries("Outputs")[re.search(r"OutputKey=='(\w+)'", line)[1]]
        print("public-master" if "PublicIp" in value else "master")
    else:
        tag = re.search(r"tag:Name,Values=(\S+)", line)[1]
        assert tag.replace(stack.read_text(), "${AWS::StackName}") in TEMPLATE.read_text()
        print("worker-1\nworker-2")


def ssh(*words):
    host, *command = (word for word in words if word != "-A")
    assert host == "ubuntu@public-master"
    Path("home").mkdir(exist_ok=True)
    subprocess.run(command or ["true"], cwd="home", check=True)


def ansible_playbook(*words):
    inventory, playbook, variable = (word for word in words if not word.startswith("-"))
    assert Path(inventory).exists() and Path("cluster.pem").exists() and Path("wheels").is_dir()
    assert f"{variable.partition('=')[0]} " in Path(playbook).read_text()


def pip(command, *words):
    if command == "wheel":
        Path(words[-1]).mkdir()
        Path(words[-1], "cdcnet-1.whl").touch()
    assert all(Path(word).exists() for word in words if word.endswith(".whl"))


def sudo(*command):
    subprocess.run(command, check=True)


if __name__ == "__main__":
    globals()[sys.argv[1].replace("-", "_")](*sys.argv[2:])
