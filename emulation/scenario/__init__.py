"""Scripted failures: `routerlab run` plays a scenario file on a lab and judges the outcome."""
