"""Commands that open a firewall, for the program that keeps its rules.

firewalld and ufw write their tables anew at each reload, and firewalld may lock its own.
"""

import os
from shlex import quote

from protocol.wire.codec import PORT
from routerd.host.firewall.legacy import find_tool
from routerd.host.firewall.rules import Table

Pair = tuple[str, str]  # the interfaces by which a packet comes and goes

_RELOAD = "firewall-cmd --reload"


def forwarding(table: Table, chain: str, pair: Pair) -> str:
    inward, outward = map(quote, pair)
    if _is_firewalld(table):
        return (
            "trust each routed interface, which also opens this host's ports to it, as in"
            f" `firewall-cmd --permanent --zone=trusted --change-interface={inward} && {_RELOAD}`"
        )
    if _is_ufw(table):
        return f"allow each direction, as in `ufw route allow in on {inward} out on {outward}`"
    return f"allow each direction, as in `{_accepting(table, chain, pair)}`"


def asymmetry(table: Table, chain: str, pair: Pair) -> str:
    if _is_firewalld(table):  # it tests the state ahead of every zone and policy
        inward, outward = (f'"{name}"' for name in pair)
        rule = f"iifname {inward} fib daddr oifname {outward} notrack"
        hook = "type filter hook prerouting priority raw"
        rules = quote(f"table inet transit {{ chain untracked {{ {hook}; {rule}; }}; }}")
        return f"exempt each direction of transit traffic from tracking, as in `nft {rules}`"
    rule = _accepting(table, chain, pair)
    return f"accept transit traffic before the state is tested, as in `{rule}`"


def hellos(table: Table, chain: str, name: str) -> str:
    interface = quote(name)
    if _is_firewalld(table):
        zone = f"firewall-cmd --get-zone-of-interface={interface} 2>/dev/null"
        command = f"firewall-cmd --permanent --zone=$({zone} || firewall-cmd --get-default-zone)"
        command += f" --add-port={PORT}/udp && {_RELOAD}"
    elif _is_ufw(table):
        command = f"ufw allow in on {interface} to any port {PORT} proto udp"
    elif tool := _iptables(table, chain):
        command = f"{tool} -I {quote(chain)} -i {interface} -p udp --dport {PORT} -j ACCEPT"
    else:
        command = _nft(table, chain, f'iifname "{name}" udp dport {PORT}')
    return f"allow them with `{command}`"


def _accepting(table: Table, chain: str, pair: Pair) -> str:
    if tool := _iptables(table, chain):
        chain = "DOCKER-USER" if "DOCKER-USER" in table.chains else chain
        return f"{tool} -I {quote(chain)} -i {quote(pair[0])} -o {quote(pair[1])} -j ACCEPT"
    return _nft(table, chain, f'iifname "{pair[0]}" oifname "{pair[1]}"')


def _nft(table: Table, chain: str, match: str) -> str:
    return "nft " + quote(f"insert rule {table.name} {chain} {match} accept")


def _is_firewalld(table: Table) -> bool:
    return table.name.endswith(" firewalld") or "INPUT_ZONES" in table.chains


def _is_ufw(table: Table) -> bool:
    """A disabled ufw leaves some of its chains behind, but not these."""
    return "ufw-user-input" in table.chains or "ufw6-user-input" in table.chains


def _iptables(table: Table, chain: str) -> str | None:
    """The iptables command that keeps the table, if one does."""
    if table.tool != "nft":
        return table.tool
    tool = {"ip filter": "iptables", "ip6 filter": "ip6tables"}.get(table.name)
    if not (tool and chain.isupper() and (path := find_tool(tool))):
        return None
    return tool if "nft" in os.path.basename(os.path.realpath(path)) else None
