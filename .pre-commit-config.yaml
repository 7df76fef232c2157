# The tools are those of the development environment, so that they agree with CI.
repos:
  - repo: local
    hooks:
      - { id: ruff, name: ruff, entry: ruff check --fix, language: system, types_or: [python, pyi, jupyter] }
      - { id: format, name: ruff format, entry: ruff format, language: system, types_or: [python, pyi, jupyter] }
      - { id: mypy, name: mypy, entry: mypy, language: system, types: [python], pass_filenames: false }
      - { id: layers, name: layers, entry: lint-imports, language: system, types: [python], pass_filenames: false }
