name: release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  test:
    uses: ./.github/workflows/test.yml

  publish:
    needs: test
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    permissions:
      contents: read
      packages: write
    env:
      REGISTRY: ghcr.io
      CHART: deploy/helm/dydx-book-sidecar
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - name: Check that the tag is the version
        run: |
          grep -Fqx "__version__ = \"${GITHUB_REF_NAME#v}\"" sidecar/__init__.py
          grep -Fqx "version: ${GITHUB_REF_NAME#v}" "$CHART/Chart.yaml"
      - uses: docker/setup-qemu-action@v4
      - uses: docker/setup-buildx-action@v4
      - uses: azure/setup-helm@v5
      - name: Log in
        env:
          TOKEN: ${{ github.token }}
        run: |
          docker login "$REGISTRY" --username "$GITHUB_ACTOR" --password-stdin <<< "$TOKEN"
          helm registry login "$REGISTRY" --username "$GITHUB_ACTOR" --password-stdin <<< "$TOKEN"
      - name: Publish the image
        run: |
          docker buildx build --push --platform linux/amd64,linux/arm64 \
            --tag "$REGISTRY/${GITHUB_REPOSITORY,,}:${GITHUB_REF_NAME#v}" \
            --build-arg "VERSION=${GITHUB_REF_NAME#v}" --build-arg "REVISION=$GITHUB_SHA" \
            --build-arg "SOURCE=$GITHUB_SERVER_URL/$GITHUB_REPOSITORY" .
      - name: Publish the chart, pointing at that image and its runbook
        run: |
          sed -i "$CHART/values.yaml" \
            -e "s|repository: localhost/dydx-book-sidecar|repository: $REGISTRY/${GITHUB_REPOSITORY,,}|" \
            -e "s|runbookUrl: docs/|runbookUrl: $GITHUB_SERVER_URL/$GITHUB_REPOSITORY/blob/$GITHUB_REF_NAME/docs/|"
          helm package "$CHART" --destination dist
          helm push dist/*.tgz "oci://$REGISTRY/${GITHUB_REPOSITORY_OWNER,,}/charts"
