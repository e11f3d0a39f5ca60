package integration

import (
	"bufio"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
)

const tlsName = "gateway.test"

// startHTTP3 runs a gateway whose client speaks only HTTP/3, on one connection.
func startHTTP3(t *testing.T, license string) *gateway {
	t.Helper()
	public, private, _ := ed25519.GenerateKey(nil)
	template := &x509.Certificate{NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour), DNSNames: []string{tlsName}}
	cert := must(x509.CreateCertificate(rand.Reader, template, template, public, private))
	g := prepare(t, setup{global: "auto_https off", site: "tls cert.pem key.pem\nlicense {\n" + license + "\n}\nreverse_proxy UPSTREAM"})
	g.write("cert.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})))
	g.write("key.pem", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(private))})))
	g.edit("Caddyfile", "h1 h2c", "h1 h3")
	g.edit("Caddyfile", "http://127.0.0.1", "https://")
	g.run()
	g.dialHTTP3()
	return g
}

// trusting is for a client of a gateway that [startHTTP3] has started.
func (g *gateway) trusting(protocol string) *tls.Config {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(must(os.ReadFile(filepath.Join(g.dir, "cert.pem"))))
	return &tls.Config{RootCAs: roots, ServerName: tlsName, NextProtos: []string{protocol}}
}

func (g *gateway) dialHTTP3() {
	t := g.t
	t.Helper()
	socket, secure := must(net.ListenPacket("udp", "127.0.0.1:0")), g.trusting(http3.NextProtoH3)
	config := &quic.Config{HandshakeIdleTimeout: patience, KeepAlivePeriod: time.Second}
	conn, err := quic.Dial(t.Context(), socket, must(net.ResolveUDPAddr("udp", g.address)), secure, config)
	check(t, err)
	t.Cleanup(func() { _, _ = conn.CloseWithError(0, ""), socket.Close() })
	g.client.Transport = overTLS{new(http3.Transport).NewClientConn(conn)}
}

type overTLS struct{ http.RoundTripper }

func (o overTLS) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	r.URL.Scheme = "https"
	return o.RoundTripper.RoundTrip(r)
}

// openHTTP3 returns a response whose first byte has arrived.
func (g *gateway) openHTTP3(path, key string) io.Reader {
	g.t.Helper()
	resp, err := g.client.Do(g.request(http.MethodGet, path, key, nil))
	check(g.t, err)
	g.t.Cleanup(func() { resp.Body.Close() })
	equal(g.t, path, resp.Proto+" "+resp.Status, "HTTP/3.0 200 OK")
	body := bufio.NewReader(resp.Body)
	must(body.ReadByte())
	return body
}

func TestStreamsAreCutOverHTTP3(t *testing.T) {
	t.Parallel()
	for _, code := range []string{"LICENSE_REVOKED", "LICENSE_EXPIRED"} {
		t.Run(code, func(t *testing.T) {
			t.Parallel()
			g, lic := startHTTP3(t, metered+"quota 100 total\nconcurrency 5"), issue()
			bystander := g.openHTTP3("/events", issue().key)
			key := lic.key
			if code == "LICENSE_EXPIRED" {
				key = issueWith(issuerKey, keysat.Terms{ID: uuid.MustParse(lic.id), ExpiresAt: time.Now().Add(8 * time.Second)}).key
			}
			bodies := map[string]io.Reader{"events": g.openHTTP3("/events", key), "unread flood": g.openHTTP3("/flood", key)}
			if code == "LICENSE_REVOKED" {
				g.revoke(lic.id)
			}
			eventually(t, "only the bystander's stream is left", func() bool {
				return g.metric("tollgate_streams_cut_total") == 2 && g.metric("tollgate_open_streams") == 1
			})
			for name, body := range bodies {
				var reset *http3.Error
				if _, err := io.Copy(io.Discard, body); !errors.As(err, &reset) || !reset.Remote {
					t.Errorf("the %s ended with %v, want a reset by the gateway", name, err)
				}
			}
			g.get("/", key).denied(403, code)
			g.restore(lic.id)
			g.hasUsed(lic.key, 2)
			equal(t, "slots", g.limit(lic.key, "concurrency").Used, 0)

			g.upstream.release()
			_, err := io.Copy(io.Discard, bystander)
			check(t, err)
		})
	}
}
