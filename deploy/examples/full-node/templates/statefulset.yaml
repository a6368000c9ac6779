{{- $sidecar := index .Subcharts "dydx-book-sidecar" }}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ .Release.Name }}
spec:
  serviceName: {{ .Release.Name }}
  selector:
    matchLabels:
      app: {{ .Release.Name }}
  template:
    metadata:
      labels:
        app: {{ .Release.Name }}
        {{- include "book-sidecar.podLabels" $sidecar | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      {{- with include "book-sidecar.fsGroup" $sidecar }}
      securityContext:
        {{- . | nindent 8 }}
      {{- end }}
      {{- with include "book-sidecar.initContainer" $sidecar }}
      initContainers:
        {{- . | nindent 8 }}
      {{- end }}
      containers:
        # Only what the sidecar needs of a node is shown. Genesis, peers and the rest are yours.
        - name: node
          image: {{ .Values.node.image }}
          args:
            - start
            - --home=/data
            - --non-validating-full-node=true
            - --grpc-streaming-enabled=true
            - --grpc-streaming-max-channel-buffer-size=2000
          resources: {{ toJson .Values.node.resources }}
          securityContext: {{ toJson .Values.node.securityContext }}
          volumeMounts:
            - name: data
              mountPath: /data
        {{- include "book-sidecar.container" $sidecar | nindent 8 }}
      volumes:
        {{- include "book-sidecar.volumes" $sidecar | nindent 8 }}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: {{ .Values.node.storage }}
