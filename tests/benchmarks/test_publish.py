from benchmarks import publish

PAGE = "Text\n\n<!-- table: A -->\n\n| old |\n| 1 |\n\nMore\n\n<!-- table: B -->\n\n| kept |\n"


def test_only_a_published_run_refreshes_its_own_tables(tmp_path, monkeypatch):
    monkeypatch.setattr(publish, "PAGES", tmp_path)
    monkeypatch.setattr(publish, "PUBLISHED", tmp_path / "published")
    (page := tmp_path / "run.md").write_text(PAGE)
    publish.publish(tmp_path / "other", "run", {}, {"A": "| new |"})
    assert page.read_text() == PAGE
    publish.publish(tmp_path / "published", "run", {}, {"A": "| new |"})
    assert page.read_text() == PAGE.replace("| old |\n| 1 |", "| new |")
