name: Test and publish

on: [push, pull_request, workflow_dispatch]

# A job may only read the repository, unless it says otherwise.
permissions:
  contents: read

# A new push waits for the last, so that two runs never publish at once.
concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}

jobs:
  linux:
    name: make ${{ matrix.target }}
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        target: [test, lower-bounds, wheel-check]
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: make setup
      # Tests never download, and would skip what needs the county files. So a lost file fails here.
      - name: Download the county files
        run: |
          .venv/bin/python -c "from fmflcm import counties; exit(not counties.available(True))" ||
            { .venv/bin/fmflcm data --check; exit 1; }
      - run: make ${{ matrix.target }}

  module:
    name: The module on ${{ matrix.system }}
    runs-on: ${{ matrix.system }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        system: [windows-latest, macos-latest]
    steps:
      # The test files of each format must keep their own line endings.
      - run: git config --global core.autocrlf false
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: python -m pip install --requirement requirements.txt --editable .
      - run: python -m pytest tests fmflcm

  book:
    name: Build the book
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: make book
      - uses: actions/upload-pages-artifact@v5
        with:
          path: _build/html
      - uses: actions/upload-artifact@v6
        with:
          name: notebooks
          path: _build/html/_sources

  pages:
    name: Publish the book
    needs: [linux, book]
    if: >-
      github.event_name != 'pull_request' &&
      github.ref == format('refs/heads/{0}', github.event.repository.default_branch)
    runs-on: ubuntu-latest
    timeout-minutes: 15
    permissions:
      pages: write
      id-token: write
    environment:
      name: github-pages
      url: ${{ steps.deployment.outputs.page_url }}
    steps:
      - id: deployment
        uses: actions/deploy-pages@v5

  # Colab opens only notebooks that are in a repository, and they must know its address. So the
  # published copies get a branch of their own. This job runs none of the project's code.
  notebooks:
    name: Publish the chapters for Colab
    needs: pages
    runs-on: ubuntu-latest
    timeout-minutes: 15
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v7
        with:
          name: notebooks
      - name: Replace the branch "notebooks"
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          gh auth setup-git
          git init --quiet --initial-branch notebooks
          git config user.name "github-actions[bot]"
          git config user.email "41898282+github-actions[bot]@users.noreply.github.com"
          git add '*.ipynb'
          git commit --quiet --message "Publish the chapters of $GITHUB_SHA"
          git push --force "$GITHUB_SERVER_URL/$GITHUB_REPOSITORY" notebooks
