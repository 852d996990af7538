format: jb-book
root: book/index
parts:
  - caption: Data
    chapters:
      - file: book/data/sourcing
      - file: book/data/missingness
      - file: book/data/first-look
  - caption: Reference
    chapters:
      - file: book/reference/bibliography
