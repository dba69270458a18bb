# Distinct earthquake sites in a sliding window, from Pub/Sub, on this machine.
# `scripts/stream-demo --serve` starts a test server with this subscription, and feeds it.
# To reach that, set PUBSUB_EMULATOR_HOST=127.0.0.1:8085.
input: pubsub://test-project/quakes
columns: [latitude, longitude]
metric: haversine
alpha: 3000 # metres
time: time
window: 72h
every: 12h
max_delay: 1h
