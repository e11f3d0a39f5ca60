package caddymodule

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store/redis"
	"github.com/tollgate-gateway/tollgate/internal/util/smallfile"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
)

// Redis makes the gateways that use it share limits, revocations and issuers' answers.
type Redis struct {
	// redis://, rediss:// or unix://; redis+cluster://host1,host2; or
	// redis+sentinel://host1,host2/master. Give a password through a placeholder.
	URL string `json:"url"`

	// What a request gets that cannot be counted while Redis is down: "deny"
	// answers 503; "allow" counts it on this node, so that each node may use up
	// the whole limit. On a node that has never read the fleet's revocations, "deny"
	// answers 503 for every license. Default: "deny".
	OnError string `json:"on_error,omitempty"`

	// How long a request may wait for Redis. Default: 200ms.
	Timeout caddy.Duration `json:"timeout,omitempty"`

	// Starts the name of every key, so that fleets can share a Redis. Default: "tollgate".
	Prefix string `json:"prefix,omitempty"`

	// A PEM file of the authorities to trust for rediss. Default: the system's.
	CA string `json:"ca,omitempty"`

	// PEM files with which this node proves itself to a Redis that asks.
	ClientCertificate string `json:"client_certificate,omitempty"`
	ClientKey         string `json:"client_key,omitempty"`
}

func (r *Redis) parse(d *caddyfile.Dispenser) error {
	if !d.NextArg() {
		return syntax.ErrUsage
	}
	r.URL = d.Val()
	if !placeholder.MatchString(r.URL) {
		if _, err := redis.ParseAddress(r.URL); err != nil {
			return err
		}
	}
	return syntax.Block(d, "redis",
		syntax.Choice("on_error", &r.OnError, "deny", "allow"),
		syntax.Span("timeout", &r.Timeout),
		syntax.Checked("prefix <name>", &r.Prefix, checkName),
		syntax.Text("ca <file>", &r.CA),
		syntax.Args("client_certificate <certificate file> <key file>", 2, 2, func(args []string) error {
			r.ClientCertificate, r.ClientKey = args[0], args[1]
			return nil
		}),
	)
}

func (r Redis) provision() (*state.Redis, error) {
	err := expandAll(field{"url", &r.URL}, field{"ca", &r.CA}, field{"client_certificate", &r.ClientCertificate}, field{"client_key", &r.ClientKey})
	if err != nil {
		return nil, err
	}
	out := &state.Redis{Config: redis.Config{Prefix: r.Prefix, Timeout: time.Duration(r.Timeout)}, AllowOnError: r.OnError == "allow"}
	if out.Address, err = redis.ParseAddress(r.URL); err != nil {
		return nil, err
	}
	if err := checkName(r.Prefix); r.Prefix != "" && err != nil {
		return nil, fmt.Errorf("prefix: %w", err)
	}
	if r.Timeout < 0 {
		return nil, errors.New("timeout cannot be negative")
	}
	var files [3]string
	for i, name := range []string{r.CA, r.ClientCertificate, r.ClientKey} {
		if name == "" {
			continue
		}
		raw, err := smallfile.Read(name, 4<<20)
		if err != nil {
			return nil, err
		}
		files[i] = textenc.Decode(raw)
		if !out.Address.Secure() {
			return nil, errors.New("ca and client_certificate need TLS; start the URL with rediss")
		}
	}
	if out.TLS, err = redisTLS(r, files[0], files[1], files[2]); err != nil {
		return nil, err
	}
	out.Identity = cache.Sum(issuer.Scope(append(files[:], r.URL, r.Prefix, out.Timeout.String())...))
	return out, checkChoice("on_error", r.OnError, "deny", "allow")
}

func redisTLS(r Redis, ca, certificate, key string) (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if r.CA != "" {
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM([]byte(ca)) {
			return nil, fmt.Errorf("ca: %s holds no PEM certificate", r.CA)
		}
	}
	if r.ClientCertificate != "" || r.ClientKey != "" {
		pair, err := tls.X509KeyPair([]byte(certificate), []byte(key))
		if err != nil {
			return nil, fmt.Errorf("client_certificate: %w", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}
