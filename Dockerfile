# UNTESTED: this image has never been built. It holds the static program, which has no DPDK.
#
#   docker build -t sketchtap .
#   docker run --network host -v sketchtap:/data sketchtap collector
#   docker run --network host --user 0 --cap-drop ALL --cap-add NET_RAW sketchtap agent --input packet:eth0 --collector 127.0.0.1:4747
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION=devel
RUN CGO_ENABLED=0 go build -trimpath -ldflags "-s -w -X main.release=$VERSION" -o /image/sketchtap ./cmd/sketchtap \
	&& mkdir /image/data /image/tmp

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /image/sketchtap /
COPY --from=build --chown=65532:65532 /image/data /data
COPY --from=build --chown=65532:65532 /image/tmp /tmp
USER 65532:65532
WORKDIR /data
ENTRYPOINT ["/sketchtap"]
