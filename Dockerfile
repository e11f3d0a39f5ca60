# An image with tollgate and tollgate-vault. It is untested; see docs/install.md.
FROM --platform=$BUILDPLATFORM golang:1.26.8 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS TARGETARCH
RUN CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH \
	go build -trimpath -ldflags '-s -w' -o /image/usr/bin/ ./cmd/tollgate ./cmd/tollgate-vault
RUN install -Dm644 -t /image/etc/ssl/certs /etc/ssl/certs/ca-certificates.crt \
	&& install -Dm644 -t /image/etc/tollgate release/deb/Caddyfile \
	&& install -d -m1777 /image/tmp \
	&& install -d -m700 -o 65532 -g 65532 /image/data

FROM scratch
COPY --from=build /image/ /
USER 65532:65532
ENV PATH=/usr/bin XDG_DATA_HOME=/data XDG_CONFIG_HOME=/data
WORKDIR /etc/tollgate
VOLUME /data
EXPOSE 8080
ENTRYPOINT ["tollgate"]
CMD ["run", "--config", "/etc/tollgate/Caddyfile"]
