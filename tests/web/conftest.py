import pytest
from web.serving import serving

# So long a run that only Cancel ends it within a test.
ENDLESS = 'base = "waning-mpc"\ntitle = "Endless"\n[time]\nlength = 200_000\n'


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """Serves a folder with a scenario that is named on the command line, and names a file outside it."""
    top = tmp_path_factory.mktemp("web")
    folder = top / "served"
    folder.mkdir()
    (top / "named.csv").write_text("t,u\n0,0.25\n")
    (top / "private.csv").write_text("t,u\n0,0.375\n")
    (top / "private.toml").write_text('base = "flatten"\ntitle = "Private"\n')
    (folder / "inside.csv").write_text("t,u\n0,0.125\n")
    (folder / "mine.toml").write_text(
        'base = "flatten"\ntitle = "Mine"\n[controls.u]\nsteps = { file = "../named.csv" }\n'
    )
    (folder / "endless.toml").write_text(ENDLESS)
    with serving(folder, "mine.toml") as running:
        yield running
