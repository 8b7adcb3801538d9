# Laid over deploy/compose.yaml, this gives a server that loses its data when it is killed.
services:
  tinedb:
    environment:
      TINEDB_DATA_DIR: /tmp/data
    tmpfs: [/tmp]
