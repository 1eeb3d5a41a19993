def pytest_collection_modifyitems(items):
    """The table of every interface comes first, since it shows where to look next."""
    items.sort(key=lambda item: item.path.name != "test_interfaces.py")
