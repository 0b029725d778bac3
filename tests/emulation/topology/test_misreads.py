"""Files that a lenient reader would turn into a wrong network."""

import pytest

from emulation.errors import InputError

REPETITA = "NODES 2\nlabel x y\na 0 0\nb 0 0\nEDGES 1\nlabel src dest weight bw delay\ne 0 1 1 1 1"

CASES = [
    ("a.csv", ",a,b,c\na,0,1,1\nb,1,0,0\nc,1,0,0", "adjacency matrix"),
    ("a.csv", ",a,b\na,0,1\nb,1,0", "adjacency matrix"),
    ("a.csv", "node,u,v,w\nu,,5,\nv,5,,2\nw,,2,", "adjacency matrix"),
    ("a.csv", ",0,1,2\n0,0,1,1\n1,1,0,0\n2,1,0,0", "adjacency matrix"),
    ("a.txt", "a b c\n0 1 1\n1 0 0\n1 0 0", "adjacency matrix"),
    ("a.txt", "a 0 1 1\nb 1 0 0\nc 1 0 0", "adjacency matrix"),
    ("a.txt", "3\n0.0 2.5 1.0\n2.5 0.0 0.0\n1.0 0.0 0.0", "adjacency matrix"),
    ("a.txt", "1 1 0\n1 1 1\n0 1 1", "adjacency matrix"),
    ("a.txt", "0 1 3\n1 0 2\n2 1 3\n3 0 2", "adjacency list"),
    ("a.txt", "0 1 2 3\n1 2\n2 3", "adjacency list"),
    ("a.txt", "a: b\nb: c", "does not look like a router"),
    ("a.txt", "a b red\nb c blue", "expected two routers and then numbers"),
    ("a.txt", "a -> b -> c", "expected two routers and then numbers"),
    ("a.txt", "4 4\n0 1\n1 2\n2 3\n3 0", "the network's size"),
    ("a.txt", "3 2\n0 1 7\n1 2 9", "the network's size"),
    ("a.txt", "2 1\n0 17 23\n1 5 81\n0 1 44", "Inet"),
    ("a.txt", "3 2\n0\t5\t20\n1\t44\t9\n2\t8\t21\n0\t1\t70\n1\t2\t87", "table of nodes"),
    ("a.txt", "3 2\n0 7\n1 8\n2 9\n0 1\n1 2", "table of nodes"),
    ("a.csv", "3 nodes and 2 links\n1,1,2\n2,2,1\n3,3,3\n1,2,5\n2,3,5", "table of nodes"),
    ("a.csv", "a,51,20\nb,44,90\nc,98,21\na,b,7\nb,c,8", "table of nodes"),
    ("a.txt", "Ely,York 1 0\nYork,Ely 2 0\nYork,Bath 3 0", "one separator"),
    ("a.txt", "New York;Ely fibre\nEly;New York radio", "one separator"),
    ("a.txt", "Ely\tYork,5\nYork\tBath,7", "one separator"),
    ("a.txt", "1 Ely,York\n2 York,Bath", "one separator"),
    ("a.txt", "Ely York,1,0\nYork Bath,2,0", "one separator"),
    ("a.txt", "Ely-York 1 0\nYork-Bath 2 0", "one separator"),
    ("a.txt", "hub,Ely 5Mbit\nhub,York 2Mbit", "one separator"),
    ("a.csv", "id,x,y\nA,0,0\nB,1,0\nC,2,1\nsrc,dst\n0,1\n1,2", "expected one table"),
    ("a.csv", "source,target,demand\na,b,1", "--demands"),
    ("a.txt", "1 Ely\n2 York\n#\n1 2", "Trivial Graph Format"),
    ("a.txt", "p edge 2 1\ne 1 2", "DIMACS"),
    ("a.txt", "%%MatrixMarket matrix coordinate pattern general\n2 2 1\n1 2", "Matrix Market"),
    ("a.net", "*Vertices 2\n*Edges\n1 2", "Pajek"),
    ("a.txt", "router\na NA 1 1\nb NA 1 2\nlink\na b 1Mbps 1 10ms", "ndnSIM"),
    ("a.gexf", "<gexf><graph/></gexf>", "GEXF"),
    ("a.txt", "from mininet.topo import Topo", "Mininet"),
    ("a.yml", "services:\n  a: {image: b}", "Compose"),
    ("a.yml", "plugin: [fabric]\nfabric.leafs: 4", "netlab create -p clab"),
    ("a.yml", "nodes: [a, b]\nlinks: [{a: , c: }]", "unknown node 'c'"),
    ("a.json", '{"elements": {"nodes": [], "edges": []}}', "Cytoscape"),
    ("a.json", '{"switches": {"s1": {}, "s2": {}}, "links": [["s1-p1", "s2-p1"]]}', "P4"),
    ("a.json", '{"vertices": ["a", "b", "c"], "edges": [[0, 1]]}', 'has "vertices"'),
    ("a.json", '{"type": "NetworkRoutes", "routes": []}', "only a NetworkGraph"),
    ("a.json", '{"nodes": [{"key": "a"}, {"key": "b"}], "links": [["a", "b"]]}', "not declared"),
    ("a.json", '{"nodes": [{"node_id": "a"}], "links": [["b", "c"]]}', "not declared"),
    ("a.gml", "graph [ node [ id 1 ] node [ id 2 ] edge [ source 1 target 3 ] ]", "not declared"),
    ("a.graph", REPETITA.replace("NODES 2", "NODES 3"), "announces 3 nodes, and has 2"),
    ("a.graph", REPETITA.replace("e 0 1", "e 1 2"), "line 7: expected a node's number"),
    ("a.dot", "graph { a -- b", "Graphviz.*cut short"),
    ("deep.dot", "graph " + "{" * 1000, "nested too deeply"),
]


@pytest.mark.parametrize(("name", "content", "message"), CASES)
def test_it_is_refused_with_the_cause(load_text, name, content, message):
    with pytest.raises(InputError, match=message):
        load_text(name, content)


@pytest.mark.parametrize("name", ["small.demands", "totem.xml", "measured.xml", "measured.txt"])
def test_demands_are_no_topology(files, load_text, name):
    for saved_as in (name, "renamed.txt"):
        with pytest.raises(InputError, match="--demands"):
            load_text(saved_as, (files / name).read_text())


@pytest.mark.parametrize(
    "text",
    [
        *("1 2 1\n2 3 1\n3 1 1", "0 1 5\n0 2 7\n1 2 9", "a,b,c\nx,y,1\ny,z,2", "3 2\n1 2\n1 3"),
        *("Hub,Site 1\nHub,Site 2", "Site 1,Site 2\nSite 2,Site 3", "1 2 5\n2 3 5\n3 1 5\n1 2 7"),
    ],
)
def test_links_that_resemble_something_else_are_read(load_text, text):
    assert len(load_text("a.txt", text).routers) == 3
