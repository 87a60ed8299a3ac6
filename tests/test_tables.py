from docs.tables import rewritten


def test_the_manuals_tables_are_fresh_and_give_everything_a_meaning():
    for page, text in rewritten().items():
        assert page.read_text() == text, f"{page.name} is stale: run `make docs`"
