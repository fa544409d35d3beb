"""Run the notebooks from top to bottom, and fail on an error.

python notebooks/run.py                      # all of them
python notebooks/run.py --save [NOTEBOOK…]   # and store the outputs
"""

import argparse
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent


def run(path, save):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, record_timing=False).execute(cwd=FOLDER)
    if not save:
        return
    for cell in notebook.cells:
        for output in cell.get("outputs", ()):
            if output.get("name") == "stderr":
                raise SystemExit(f"{path.name} is not saved, since it warns:\n{output.text}")
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all")
    parser.add_argument("--save", action="store_true", help="store the outputs in the files")
    options = parser.parse_args()
    for path in options.notebooks or sorted(FOLDER.glob("*.ipynb")):
        print(path.name, flush=True)
        run(path, options.save)


if __name__ == "__main__":
    main()
