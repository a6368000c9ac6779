# standalone: a Deployment for each entry of `nodes`.
# sidecar: no workload. A parent chart puts the container into its own full-node pod with the
# templates "book-sidecar.container", "book-sidecar.volumes" and "book-sidecar.podLabels".
mode: standalone

# No image is published. Build the Dockerfile, push it to your registry, and name it here.
image:
  repository: localhost/dydx-book-sidecar
  tag: ""  # the chart's appVersion if empty
  digest: ""  # sha256:...; beats the tag
  pullPolicy: IfNotPresent

# Standalone mode. Only `name` is required: an entry without an address watches the Indexer alone.
nodes:
  - name: node
    address: dydx-node:9090
    # websocket: ws://dydx-node:9092/ws  # take the stream from there; queries still go to the address
    # tls: true
    # caSecret: {name: node-ca, key: ca.crt}
    # tokenSecret: {name: node-token, key: token}
    # tokenAsFile: true  # mount it, so that a rotated token is used at the next connect, with no restart
    # tokenHeader: authorization
    # indexer: false  # leave the Indexer to another entry
    # shards:  # a Deployment, and so a subscription, for each
    #   - {name: majors, markets: [BTC-USD, ETH-USD]}
    #   - {name: others, markets: [SOL-USD, LINK-USD]}

# Sidecar mode.
sidecar:
  node: localhost:9090
  websocket: ""  # ws://localhost:9092/ws, to take the stream from there
  # The labels by which the monitors find the node's pods. "book-sidecar.podLabels" renders them.
  podLabels:
    book-sidecar: enabled
  # Add the label book-sidecar/release, so that two releases in one namespace do not scrape each other's pods.
  perRelease: false
  # Run as an init container with restartPolicy: Always (Kubernetes 1.29 or later). The parent chart then needs
  # "book-sidecar.initContainer" as well. The node does not start until our image has been pulled.
  native: false

indexer:
  url: ""  # wss://host/v4/ws
  urlSecret: {}  # {name: ..., key: ...}, for a URL with a key in it
  rest: ""
  restSecret: {}
  proxy: ""
  proxySecret: {}
  caSecret: {}
  caConfigMap: {}

# The program's own settings, by their YAML keys: see docs/settings.md.
settings:
  markets: all
  log_format: json
  # stall_after: 10s
  # grace_blocks: 2
  # stale_after: 10s
  # resync_after: 2m
  # max_orders: 200000  # otherwise as many as fit in resources.limits.memory

# Incident files and the flight recorder.
evidence:
  enabled: true
  flightMemory: 32MiB
  flightDisk: 256MiB
  flightInterval: 1m
  # Keep evidence on this claim, in a directory for each Deployment, or in sidecar mode for each pod. There, a node's
  # pod cannot start unless it can mount the claim. Otherwise it is in an emptyDir, which goes with the pod.
  existingClaim: ""

listenHost: 0.0.0.0  # "[::]" in an IPv6 cluster
port: 9877

# TLS and passwords for that port: see docs/http.md. The whole Secret is mounted, so certificates can lie beside the
# file. In sidecar mode the node's pod cannot start without it.
web:
  existingSecret: ""
  key: web-config.yml
  # What that file turns on. The probes and monitors follow these; give monitor.basicAuth and monitor.tlsConfig too.
  tls: false
  clientCertificates: false

# For every market on both sources: see docs/performance.md. There is no CPU limit, because a
# throttled reader lags, and in the end the node drops it.
resources:
  requests:
    cpu: 350m
    memory: 256Mi
  limits:
    memory: 512Mi

securityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  readOnlyRootFilesystem: true
  allowPrivilegeEscalation: false
  capabilities:
    drop: [ALL]
  seccompProfile:
    type: RuntimeDefault

openShift: auto

extraEnv: []
extraVolumes: []
extraVolumeMounts: []

commonLabels: {}

# Standalone mode's pods.
fullnameOverride: ""
imagePullSecrets: []
podAnnotations: {}
podLabels: {}
podSecurityContext:
  fsGroup: 10001
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
serviceAccountName: ""
topologySpreadConstraints: []
livenessProbe: {}
readinessProbe: {}

service:
  enabled: true
  annotations: {}

test:
  hookDeletePolicy: ""

# Standalone mode only: in sidecar mode a policy would cut off the node as well.
networkPolicy:
  enabled: false
  from: []  # peers that may reach the port; if empty, the pods of this namespace
  egress: []  # rules for the node and the Indexer, to which DNS is added; if empty, egress is left open

# How Prometheus Operator scrapes. Enable one of the two.
podMonitor:
  enabled: false
serviceMonitor:
  enabled: false
monitor:
  job: book-sidecar  # nodes are compared within a job, so give each chain its own: book-sidecar-testnet
  interval: 15s  # at most 60s
  labels: {}  # kube-prometheus-stack selects only monitors labelled release: ITS-RELEASE-NAME
  scrapeTimeout: ""
  relabelings: []
  metricRelabelings: []
  basicAuth: {}  # as in a PodMonitor: {username: {name: ..., key: ...}, password: {name: ..., key: ...}}
  tlsConfig: {}  # likewise: {serverName: ..., ca: {secret: {name: ..., key: ...}}}

# ConfigMaps for Grafana's dashboard sidecar.
dashboards:
  enabled: false
  labels:
    grafana_dashboard: "1"
  annotations: {}

# The rules cover every sidecar that their Prometheus scrapes: enable them in one release.
prometheusRule:
  enabled: false
  labels: {}  # kube-prometheus-stack selects only rules labelled release: ITS-RELEASE-NAME
  runbookUrl: docs/runbook.md  # where your people can open it
  grafanaUrl: ""  # https://grafana.example; each alert then links to its dashboard
  alertLabels: {}  # added to every alert
  alerts: {}
  #   IndexerDiverging: {enabled: false}
  #   NodeMissingRemovals: {severity: critical, labels: {team: trading}}
  thresholds:
    downFor: 2m  # the sidecar, or the node's stream. Alerts outlast their cause by 0.5 to 1.5 times this.
    absentFor: 5m
    absentMemory: 6h  # how long a job that has vanished is missed
    unsyncedFor: 5m
    untrustedFor: 5m  # NodeBooksUntrusted pages when untrustedShare of a node's books are untrusted for this long
    untrustedShare: 0.5
    bookUntrustedFor: 15m  # BookUntrusted warns of any one book
    startFor: 2h  # in sidecar mode, how long a node's pod may be Pending (in its init containers) before it pages
    nodeStallFor: 30s
    haltBlocks: 3  # a node that stops within so many of its job's highest is a halted chain
    haltMemory: 15m  # how long a halt is believed with no source left to show it
    returnFor: 5m  # grace, on top of downFor, for a node to return after a halt
    oracleWindow: 5m
    # Against the median of three or more nodes.
    peerFor: 3m
    peerPriceGap: 0.005
    peerLevelShare: 0.7
    # A crash loop: down so many times within the window, and up for less than that share of it.
    crashes: 3
    crashWindow: 10m
    crashUptime: 0.8
    lagBlocks: 20  # a stream behind its own source
    lagFor: 3m
    nodeAuditAgeSeconds: 10800
    indexerAuditAgeSeconds: 3600
    # Pages at this many crossed seconds within the window, in one episode or in many.
    nodeCrossedSeconds: 5
    nodeCrossedWindow: 5m
    # Pops, traps and missing removals come with a crossing. They wait longer than its page and
    # end sooner, so that the page inhibits them from start to finish. Keep it so.
    nodeSignalFor: 1m
    nodeSignalWindow: 3m
    recurringWindow: 30m
    recurringStalls: 3
    recurringReconnects: 5  # for each connection; restarts of the sidecar too
    behindFor: 5m
    behindFleetBlocks: 50
    behindClockSeconds: 60
    indexerFor: 5m  # down, stalled, lagging or diverging
    indexerWindow: 30m
    indexerCrossedSeconds: 600
    indexerCrossings: 200
    indexerPops: 2000
    indexerTraps: 50
    indexerStaleLevels: 100
    indexerWrongBestPrices: 1
    indexerLostRemovals: 50  # over all markets
    indexerPhantomLevels: 25
    indexerLagBlocks: 30
    indexerDivergence: 0.005
    frozenSeconds: 300
    frozenWindow: 5m
    frozenNodeMoves: 4  # changes of the node's best prices within the window
    loopLagSeconds: 1
    loopLagFor: 10m

# Our routing and inhibitions for Prometheus Operator's Alertmanager, which applies them to this namespace's alerts.
alertmanagerConfig:
  enabled: false
  labels: {}
  pager: {}  # the receiver of critical alerts, without its name: {pagerdutyConfigs: [...]}
  chat: {}  # and of warnings
