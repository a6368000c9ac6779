rules:
  unpinned-uses:
    config:
      policies:
        "*": ref-pin  # by major version
  self-repository:
    ignore: [release.yml]  # the long-standing spelling, which every runner knows
  unpinned-images:
    ignore: [test.yml]
