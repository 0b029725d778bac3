"""The live map: a web page on loopback that shows a running lab and acts on it."""
