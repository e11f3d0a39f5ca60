# The image that release/build.sh makes, for those who have Docker and no Go. See docs/containers.md.
FROM --platform=$BUILDPLATFORM golang:1.26.8 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS TARGETARCH
RUN export CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH \
	&& go build -trimpath -ldflags '-s -w' -o /image/usr/bin/ ./cmd/tollgate ./cmd/tollgate-vault \
	&& release/image-root.sh /image \
	&& chown 65532:65532 /image/data

# A test compares this stage with release/oci.
FROM scratch
COPY --from=build /image/ /
LABEL org.opencontainers.image.description="A license gateway for HTTP services"
LABEL org.opencontainers.image.source="https://github.com/tollgate-gateway/tollgate"
LABEL org.opencontainers.image.title="Tollgate"
USER 65532:65532
ENV PATH=/usr/bin XDG_DATA_HOME=/data XDG_CONFIG_HOME=/data TMPDIR=/data
WORKDIR /etc/tollgate
VOLUME /data
EXPOSE 8080/tcp
ENTRYPOINT ["tollgate"]
CMD ["run","--config","/etc/tollgate/Caddyfile"]
