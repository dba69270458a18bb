# Distinct earthquake sites in a sliding window, from Pub/Sub, on Flink.
# `scripts/stream-demo --serve` starts Flink and a test server with this subscription, and feeds them.
# To reach that, set PUBSUB_EMULATOR_HOST=127.0.0.1:8085.
input: pubsub://test-project/quakes
columns: [latitude, longitude]
metric: haversine
alpha: 3000 # metres
time: time
window: 72h
every: 12h
max_delay: 1h

beam:
  runner: PortableRunner
  job_endpoint: 127.0.0.1:8099
  environment_type: LOOPBACK # The command is the worker. For a cluster, see docs/deployment.md.
  parallelism: 1
