"""Kathará's and Netkit's lab.conf."""

import pytest

from emulation.errors import InputError
from emulation.topology import load

LAB = """\
LAB_DESCRIPTION="Two routers, a LAN of three; x=y"
LAB_AUTHOR=someone

# the core
r1[0]="A"   # to r2
r1[1]='B/00:00:00:00:00:0b'
r1[image]="kathara/frr"
r1[sysctl]="net.ipv4.ip_forward=1"
r2[0]=A
r2[1]="stub"
r2[2]=tap,10.0.0.1,10.0.0.2
pc1[0]=B
b[0]=B
lonely[image]="kathara/base"
"""


def lab_in(folder, text, name="lab.conf"):
    (folder / "campus").mkdir()
    (folder / "campus" / name).write_text(text)
    return folder / "campus" / name


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_domains_become_links_or_routers_and_the_rest_is_named(tmp_path, line_end):
    file = lab_in(tmp_path, LAB.replace("\n", line_end))
    topology = load(file)
    assert topology.name == "campus"
    assert topology.routers == ("r1", "r2", "pc1", "b", "lonely", "lan-B")
    assert [(link.a, link.b) for link in topology.links] == [
        ("r1", "r2"),
        *(("lan-B", device) for device in ("r1", "pc1", "b")),
    ]
    said = "\n".join(topology.repairs)
    for word in ("'image'", "'sysctl'", "'stub'", "lan-B", "r2[2]", "MAC address", "LAB_AUTHOR"):
        assert word in said
    assert load(file.parent) == topology


@pytest.mark.parametrize("name", ["mine.conf", "lab.txt", "lab"])
def test_it_is_known_by_its_content(tmp_path, name):
    topology = load(lab_in(tmp_path, 'a[0]="X"\nb[0]="X"\nb[1]="Y"\nc[0]="Y"\n', name))
    assert (topology.routers, len(topology.links)) == (("a", "b", "c"), 2)


def test_a_long_opening_comment_does_not_hide_it(tmp_path):
    text = "# licence\n" * 1000 + 'LAB_NAME="own name"\na[0]=X\nb[0]=X\n'
    assert load(lab_in(tmp_path, text)).name == "own-name"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a[0]=Y", "line 2: 'a' has the interface 0 already"),
        ('b[0]="X', "line 2: .* is not a collision domain's name"),
        ("b[0]=X Y", "line 2: .* is not a collision domain's name"),
        ("b[0]=", "line 2: .* is not a collision domain's name"),
        ("b 0 X", "line 2: expected a line such as"),
    ],
)
def test_a_wrong_line_is_refused(tmp_path, line, message):
    with pytest.raises(InputError, match=message):
        load(lab_in(tmp_path, f"a[0]=X\n{line}\n"))
