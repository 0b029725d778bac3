"""routerlab: topologies, the Mininet lab, the simulator, experiments and views."""
