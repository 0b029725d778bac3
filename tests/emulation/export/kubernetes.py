import yaml


def manifests(file):
    """The resources in a file for kubectl, by kind and name."""
    return {(it["kind"], it["metadata"]["name"]): it for it in yaml.safe_load_all(file.read_text())}
