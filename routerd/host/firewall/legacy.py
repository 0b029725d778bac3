"""The filter and raw tables of iptables-legacy, which only its own tools can read."""

import errno
import os
import shlex
import shutil
import subprocess
from pathlib import Path

from routerd.host.firewall import rules
from routerd.host.firewall.rules import Chain, Rule, Table, Test

_TOOLS = {4: ("ip", "iptables-legacy"), 6: ("ip6", "ip6tables-legacy")}
_VERDICTS = {"ACCEPT": rules.ACCEPT, "RETURN": rules.RETURN, "DROP": rules.DROP}
_VERDICTS |= {"REJECT": rules.DROP, "NFQUEUE": rules.ACCEPT, "QUEUE": rules.ACCEPT}
_PATIENCE = 10.0  # seconds


def read() -> list[Table]:
    """Runs a tool only where such a table exists. Raises OSError if it cannot tell the rules."""
    tables = []
    for version, (prefix, tool) in _TOOLS.items():
        try:
            names = Path(f"/proc/thread-self/net/{prefix}_tables_names").read_text().split()
        except FileNotFoundError:
            continue
        for name in ("filter", "raw") if "filter" in names else ():
            if name in names:
                tables.append(_read_table(Table(name, (version,), tool)))
    return tables


def _read_table(table: Table) -> Table:
    tool = f"{table.tool}-save"
    if not (path := find_tool(tool)):
        raise OSError(errno.ENOENT, f"{tool} is not installed")
    try:
        argv = [path, "-t", table.name]
        done = subprocess.run(argv, capture_output=True, timeout=_PATIENCE, check=True)
        return parse(os.fsdecode(done.stdout), table)
    except subprocess.CalledProcessError as error:
        said = os.fsdecode(error.stderr).strip().partition("\n")[0]
        raise OSError(errno.EPERM, f"{tool} failed: {said[:200]}") from None
    except (ValueError, subprocess.SubprocessError):
        raise OSError(errno.EIO, f"{tool} gave no usable answer") from None


def find_tool(name: str) -> str | None:
    return shutil.which(name, path=f"/usr/sbin:/sbin:{os.defpath}")


def parse(text: str, table: Table) -> Table:
    for line in text.splitlines():
        if line.startswith(":"):
            name, policy, *_ = line[1:].split()
            hook = name.lower() if name in ("PREROUTING", "INPUT", "FORWARD") else ""
            table.chains[name] = Chain(hook, policy.lower())
        elif line.startswith("-A "):
            _, name, *words = shlex.split(line)
            if rule := _rule(words, table):
                table.chains[name].rules.append(rule)
    return table


def _rule(words: list[str], table: Table) -> Rule | None:
    tests: list[Test] = []
    for before, option, value in zip(["", *words], words, words[1:], strict=False):
        if option in ("-j", "-g"):
            if value in table.chains:
                return Rule(tuple(tests), rules.JUMP if option == "-j" else rules.GOTO, value)
            if value == "NOTRACK" or (value == "CT" and "--notrack" in words):
                return Rule(tuple(tests), rules.NOTRACK)
            return Rule(tuple(tests), _VERDICTS[value]) if value in _VERDICTS else None
        if option.startswith("-") and option not in ("-m", "--comment"):
            tests.append(_test(option, value, negated=before == "!"))
    return None


def _test(option: str, value: str, negated: bool) -> Test:
    if option in ("-i", "-o"):
        name = os.fsencode(value[:-1] if value.endswith("+") else value + "\0")
        return Test("inward" if option == "-i" else "outward", (name,), negated)
    if option == "-p" and value in rules.PROTOCOLS:
        return Test("protocol", (bytes([rules.PROTOCOLS[value]]),), negated)
    if option == "--dport" and value.isdigit():
        return Test("port", (int(value).to_bytes(2),), negated)
    if option in ("--ctstate", "--state"):
        states = sum(rules.STATES.get(state, 0) for state in value.lower().split(","))
        return rules.state_test(states, negated)
    return Test()
