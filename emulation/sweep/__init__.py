"""`routerlab sweep`: one scenario over learners, parameters and seeds.

`plan` makes a setup of each daemon with each combination of its values. A setup is a scenario with
all its files, which `task` plays on a worker and `store` keeps beside its results. `tables` and
`figures` are made from those.
"""
