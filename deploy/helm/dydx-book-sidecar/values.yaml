# docs/deploy.md explains the choices that these values make.

# Where the sidecar runs.
#   standalone: the chart makes a Deployment for each entry of `nodes`.
#   sidecar: the chart makes no pods. Your own chart puts the container into your node's pod, by including the
#     templates "book-sidecar.container", "book-sidecar.volumes" and "book-sidecar.podLabels".
mode: standalone

# No image is published. Build the Dockerfile, push the image to your registry, and name it here.
image:
  repository: localhost/dydx-book-sidecar
  tag: ""  # If this is empty, the chart's appVersion is used.
  digest: ""  # A digest, such as sha256:..., is used in place of the tag.
  pullPolicy: IfNotPresent

# The nodes to watch in standalone mode. Only `name` is required. An entry without an address watches only the Indexer.
nodes:
  - name: node
    address: dydx-node:9090
    # tls: true
    # caSecret: {name: node-ca, key: ca.crt}  # This is the CA to trust for the node.
    # tokenSecret: {name: node-token, key: token}
    # tokenHeader: authorization
    # tokenAsFile: true  # Mount the token as a file, so that a new one is used without a restart.
    # websocket: ws://dydx-node:9092/ws  # Take the stream from there. Queries still go to the address.
    # indexer: false  # Do not watch the Indexer from this entry.
    #
    # Shards split a node's markets over several Deployments. Each shard is one more subscription on the node.
    # shards:
    #   - {name: majors, markets: [BTC-USD, ETH-USD]}
    #   - {name: others, markets: [SOL-USD, LINK-USD]}
    #
    # An entry or a shard can also set some of the values below for itself. Its resources, evidence, livenessProbe and
    # readinessProbe are merged with the general ones. Its nodeSelector, tolerations, affinity,
    # topologySpreadConstraints and priorityClassName replace the general ones.
    # resources: {limits: {memory: 1Gi}}
    # evidence: {existingClaim: evidence-of-this-node}

# These values apply only in sidecar mode.
sidecar:
  node: localhost:9090
  websocket: ""  # Set this to ws://localhost:9092/ws to take the stream from the node's websocket.
  # The monitors find the nodes' pods by these labels. The template "book-sidecar.podLabels" renders them.
  podLabels:
    book-sidecar: enabled
  # Add the label book-sidecar/release too, so that two releases in one namespace do not scrape each other's pods.
  perRelease: false
  # Run as a native sidecar, which needs Kubernetes 1.29 or later. Your chart must then also include
  # "book-sidecar.initContainer". The node cannot start until the sidecar's image has been pulled.
  native: false

# The Indexer is watched only if it has a URL. Each value whose name ends in Secret or ConfigMap names one key of an
# object that you have made, like this: {name: indexer, key: url}.
indexer:
  url: ""  # This is its websocket, such as wss://indexer.example/v4/ws.
  urlSecret: {}  # Use this instead if the URL holds a key.
  rest: ""  # This is its REST API, such as http://indexer:3002/v4. By default it is derived from the URL.
  restSecret: {}
  proxy: ""  # This is an HTTP proxy for both, such as http://proxy.example:3128.
  proxySecret: {}  # Use this instead if the proxy's URL holds a password.
  # Either of these gives the CA to trust for the Indexer. In sidecar mode the node's pod cannot start without it.
  caSecret: {}
  caConfigMap: {}

# The program's own settings, by their YAML keys. docs/settings.md describes them.
settings:
  markets: all
  log_format: json
  # stall_after: 10s
  # grace_blocks: 2
  # stale_after: 10s
  # resync_after: 2m
  # max_orders: 200000  # By default this is as many orders as fit in resources.limits.memory.

# Evidence is the record of each incident, and a recording of the messages that led up to a serious one.
evidence:
  enabled: true
  flightMemory: 32MiB  # This much memory holds the latest messages.
  flightDisk: 256MiB  # This much disk holds the recordings.
  flightInterval: 1m  # At least this long passes between two recordings.
  # Without a claim, evidence is kept in an emptyDir and is lost with the pod. On a claim, each Deployment, or in
  # sidecar mode each pod, gets a directory. A claim that pods on several hosts share must be ReadWriteMany.
  # In sidecar mode the node's pod cannot start without the claim, and needs the template "book-sidecar.fsGroup".
  existingClaim: ""

# The address of the status page, the API and the metrics. Both 0.0.0.0 and "[::]" answer on IPv4 and on IPv6.
listenHost: 0.0.0.0
port: 9877

# TLS and passwords for that port, from a file that docs/http.md describes. The whole Secret is mounted, so it can hold
# the certificates too. In sidecar mode the node's pod cannot start without it.
web:
  existingSecret: ""
  key: web-config.yml
  # Say here what that file turns on, so that the probes and the monitor can connect. Prometheus also needs
  # monitor.basicAuth or monitor.tlsConfig.
  tls: false
  clientCertificates: false

# These are enough for every market on both sources: see docs/performance.md. There is no CPU limit, because a throttled
# sidecar falls behind, and in the end the node drops it. If the namespace has a ResourceQuota or a LimitRange for CPU,
# add limits.cpu: 1. Without it Kubernetes may refuse the pod, and in sidecar mode that is the node's pod.
resources:
  requests:
    cpu: 350m
    memory: 256Mi
  limits:
    memory: 512Mi

# The timing of the probes. Each takes enabled, initialDelaySeconds, periodSeconds, timeoutSeconds and failureThreshold.
# The liveness probe does not depend on any source. By default it runs every 30 s, waits 10 s, and may fail 5 times.
livenessProbe: {}
# The readiness probe passes once every source has sent a snapshot, and by default waits 5 s. Sidecar mode never has
# one, because it would take the node out of its Services.
readinessProbe: {}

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

# OpenShift chooses a pod's user and group itself, so there the chart leaves out every id that is still 10001. With
# `auto` it asks the cluster. Set true or false where it cannot, as under `helm template`.
openShift: auto

# These are added to the sidecar's container. A variable such as BOOK_SIDECAR_LOG_LEVEL overrides `settings`.
extraEnv: []
extraVolumes: []
extraVolumeMounts: []

# These labels are added to every object and pod that the chart makes.
commonLabels: {}
# The names of those objects start with this. By default they start with RELEASE-book-sidecar.
fullnameOverride: ""

# These values apply to the pods of standalone mode, including those of `helm test`.
imagePullSecrets: []
podAnnotations: {}
podLabels: {}
podSecurityContext:
  fsGroup: 10001
serviceAccountName: ""  # The account must exist. Its token is never mounted.
nodeSelector: {}
tolerations: []
affinity: {}
topologySpreadConstraints: []  # A constraint without a labelSelector applies to the pods of this release.
priorityClassName: ""

# In standalone mode each Deployment gets a Service, at which a bot can ask /api/trust about that one node.
service:
  enabled: true
  annotations: {}

# `helm test` runs `book-sidecar check` in a pod for each Deployment. Helm 4.3 and later delete that pod afterwards.
# Earlier versions keep it, because Helm 3 would delete it before `helm test --logs` could read it. If you do not use
# --logs, set this to before-hook-creation,hook-succeeded.
test:
  hookDeletePolicy: ""

# This is for standalone mode only. In sidecar mode a policy would cut off the node as well.
networkPolicy:
  enabled: false
  # These peers may reach the port. By default they are the pods of this namespace, and the pods of any namespace whose
  # label app.kubernetes.io/name is prometheus, prometheus-agent or vmagent.
  from: []
  # These rules must let the sidecar reach the node, and the Indexer or its proxy. The chart adds one for DNS. If there
  # are none, outgoing traffic is not restricted.
  egress: []

# Enable one of these two to have Prometheus Operator scrape the sidecar. `monitor` configures either.
podMonitor:
  enabled: false
serviceMonitor:
  enabled: false
monitor:
  # The name must contain book-sidecar. Nodes are compared only within a job, such as book-sidecar-testnet.
  job: book-sidecar
  interval: 15s  # The alert rules allow at most 60s.
  scrapeTimeout: ""  # This can be at most the interval. If it is empty, Prometheus's own default applies.
  labels: {}  # kube-prometheus-stack selects only monitors with the label release: ITS-RELEASE-NAME.
  # The next four are written as in a PodMonitor. The relabelings run after the chart's own.
  relabelings: []
  metricRelabelings: []
  basicAuth: {}  # {username: {name: ..., key: ...}, password: {name: ..., key: ...}}
  tlsConfig: {}  # {serverName: ..., ca: {secret: {name: ..., key: ...}}}

# Put the dashboards into ConfigMaps, where Grafana's own sidecar finds them by these labels.
dashboards:
  enabled: false
  labels:
    grafana_dashboard: "1"
  annotations: {}

# The alert rules cover every sidecar that their Prometheus scrapes, so enable them in only one release.
prometheusRule:
  enabled: false
  labels: {}  # kube-prometheus-stack selects only rules with the label release: ITS-RELEASE-NAME.
  runbookUrl: docs/runbook.md  # Each alert links to this. Set it to a URL that the people on call can open.
  grafanaUrl: ""  # If you set this, such as to https://grafana.example, each alert also links to its dashboard.
  alertLabels: {}  # These are added to every alert.
  # Turn off single alerts, or change their severity and labels.
  alerts: {}
  #   IndexerDiverging: {enabled: false}
  #   NodeMissingRemovals: {severity: critical, labels: {team: trading}}

  # A name that ends in For is how long a condition must last before its alert fires. A name that ends in Window is how
  # far back an alert looks. docs/runbook.md describes each alert.
  thresholds:
    # The sidecar or the node's stream is down. An alert also outlasts its cause by 0.5 to 1.5 times this.
    downFor: 2m
    # Prometheus has no sidecar to scrape. A job that has vanished is remembered for absentMemory.
    absentFor: 5m
    absentMemory: 6h
    # In sidecar mode, a node's pod may stay this long in its init containers before it counts as down.
    startFor: 2h
    # A book has no snapshot.
    unsyncedFor: 5m
    # At least this share of a node's books is not trusted, which pages. Any one such book gives a warning.
    untrustedShare: 0.5
    untrustedFor: 5m
    bookUntrustedFor: 15m
    # The node's stream is open and sends nothing.
    nodeStallFor: 30s
    # A node that stops within this many blocks of the highest known height is taken to show a halt of the chain.
    haltBlocks: 3
    # The halt is believed for this long when no source is left to show it.
    haltMemory: 15m
    # After a halt, a node has this long to come back, on top of downFor.
    returnFor: 5m
    # No oracle price has arrived for this long.
    oracleWindow: 5m
    # Where three or more nodes are watched, one's price is further than peerPriceGap from their median, or it has less
    # than peerLevelShare of their number of levels. Both are fractions.
    peerFor: 3m
    peerPriceGap: 0.005
    peerLevelShare: 0.7
    # A node has gone down this many times within the window, and was up for less than this share of it.
    crashes: 3
    crashWindow: 10m
    crashUptime: 0.8
    # A stream is more than this many blocks behind its own source.
    lagBlocks: 20
    lagFor: 3m
    # An order of the node, or a book of the Indexer, has waited this long for its audit.
    nodeAuditAgeSeconds: 10800
    indexerAuditAgeSeconds: 3600
    # A node's book was crossed for this many seconds within the window, in one episode or in many.
    nodeCrossedSeconds: 5
    nodeCrossedWindow: 5m
    # These are for the warnings of a node's pops, traps and missing removals, which often come with a crossed book. The
    # page for that book mutes them only if they start later and end sooner than it does, so keep their sum below
    # nodeCrossedWindow.
    nodeSignalFor: 1m
    nodeSignalWindow: 3m
    # A connection has stalled, or has been made again, this many times within the window. The second number also counts
    # restarts of the sidecar.
    recurringWindow: 30m
    recurringStalls: 3
    recurringReconnects: 5
    # A node is this many blocks behind the other nodes, or a source's latest block is this many seconds old.
    behindFor: 5m
    behindFleetBlocks: 50
    behindClockSeconds: 60
    # The Indexer is down, stalled or behind, or it disagrees with the node.
    indexerFor: 5m
    # The Indexer has had this much of each within indexerWindow. The last is counted over all markets, and the others
    # in one market.
    indexerWindow: 30m
    indexerCrossedSeconds: 600
    indexerCrossings: 200
    indexerPops: 2000
    indexerTraps: 50
    indexerStaleLevels: 100
    indexerWrongBestPrices: 1
    indexerLostRemovals: 50
    # The Indexer holds this many levels that the node lacks.
    indexerPhantomLevels: 25
    # The Indexer is this many blocks behind the node, or its price differs from the node's by this fraction.
    indexerLagBlocks: 30
    indexerDivergence: 0.005
    # One of the Indexer's books has not changed for this many seconds, while the node's best prices in that market have
    # changed this many times within the window.
    frozenSeconds: 300
    frozenWindow: 5m
    frozenNodeMoves: 4
    # The sidecar is so busy that its own work waits for this many seconds.
    loopLagSeconds: 1
    loopLagFor: 10m

# Route and mute the alerts with an AlertmanagerConfig. By default Prometheus Operator applies it only to the alerts of
# this namespace. Write each receiver as that resource spells it, in camelCase, and without a name.
alertmanagerConfig:
  enabled: false
  labels: {}
  pager: {}  # This receives critical alerts: {pagerdutyConfigs: [{routingKey: {name: ..., key: ...}}]}
  chat: {}  # This receives warnings: {slackConfigs: [{apiURL: {name: ..., key: ...}}]}
