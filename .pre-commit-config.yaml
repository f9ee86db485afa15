# These are the tools of the dev extra, so that a commit is checked just as .ci/run checks it.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^pipeline/
        pass_filenames: false
      - id: lint-imports
        name: layers
        entry: lint-imports
        language: system
        files: ^pipeline/
        pass_filenames: false
