format: jb-book
root: book/index
parts:
  - caption: The replication
    chapters:
      - file: book/summary
      - file: book/data/sourcing
      - file: book/data/missingness
      - file: book/data/first-look
      - file: book/method/model
      - file: book/method/penalties
      - file: book/method/rem
      - file: book/simulations/study
      - file: book/stroke/replication
      - file: book/stroke/robustness
      - file: book/stroke/scorecard
      - file: book/stroke/change
  - caption: Our additions
    chapters:
      - file: book/method/errors
      - file: book/method/bands
      - file: book/extensions/adaptive
      - file: book/extensions/real-clusters
      - file: book/extensions/membership
      - file: book/extensions/space
  - caption: The manual of the tool
    chapters:
      - file: book/reference/installing
      - file: book/own-data/choosing
      - file: book/own-data/wages
      - file: book/extensions/forecasts
      - file: book/extensions/real-panels
      - file: book/simulations/speed
      - file: book/reference/command-line
      - file: book/reference/formats
      - file: book/reference/outputs
      - file: book/reference/warnings
      - file: book/reference/api
      - file: book/reference/glossary
      - file: book/reference/differences
      - file: book/reference/county-data
      - file: book/reference/county-plan
      - file: book/reference/reproducing
      - file: book/reference/architecture
      - file: book/reference/search
      - file: book/reference/bibliography
