# Gives the script that sources it a $scratch folder and `start_server`. Both end with the script.

scratch=$(mktemp -d)
server=
trap '[ -z "$server" ] || kill "$server"; wait; rm -rf "$scratch"' EXIT

# Runs the binary $1 with the flags that follow on a free loopback port, and sets TINEDB_URL.
start_server() {
  : >"$scratch/server.log"
  "$1" serve --listen 127.0.0.1:0 "${@:2}" 2>>"$scratch/server.log" &
  server=$!
  for _ in {1..300}; do
    TINEDB_URL=$(grep -o -m 1 'http://127.0.0.1:[0-9]*' "$scratch/server.log") && break
    sleep 0.1
  done
  [ -n "$TINEDB_URL" ] || { cat "$scratch/server.log" >&2; return 1; }
  export TINEDB_URL
}
