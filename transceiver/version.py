"""The release that is installed, for the files that record what wrote them."""

DISTRIBUTION = "otfs-transceiver"


def software_version() -> str:
    from importlib import metadata  # slow to import

    return metadata.version(DISTRIBUTION)
