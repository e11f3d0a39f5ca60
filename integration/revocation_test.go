package integration

import (
	"bufio"
	"errors"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/google/uuid"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

func (g *gateway) revoke(id string) {
	g.t.Helper()
	g.cli("license", "revoke", "--address", g.admin(), id)
}

func (g *gateway) restore(id string) {
	g.t.Helper()
	g.cli("license", "restore", "--address", g.admin(), id)
}

func TestRevokeAndRestore(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	s := setup{license: metered + keygenBlock(kg, "") + "\nquota 10 total"}
	g := start(t, s)
	online, unseen, bystander := kg.Add(keygentest.License{}), issue(), issue()
	for _, lic := range []license{issue(), {online.ID, online.Key}} {
		g.get("/", lic.key).passes()
		g.revoke(strings.ToUpper(lic.id))
		g.get("/", lic.key).denied(403, "LICENSE_REVOKED")
		g.get("/usage", lic.key).denied(403, "LICENSE_REVOKED")
		g.get("/", bystander.key).passes()
		equal(t, "revoked licenses", g.metric("tollgate_revoked_licenses"), 1)
		g.reload(s)
		g.get("/", lic.key).denied(403, "LICENSE_REVOKED")
		g.kill()
		g.run()
		g.get("/", lic.key).denied(403, "LICENSE_REVOKED")

		g.restore(lic.id)
		g.get("/", lic.key).passes()
		g.kill()
		g.run()
		g.get("/", lic.key).passes()
	}
	g.revoke(unseen.id)
	g.get("/", unseen.key).denied(403, "LICENSE_REVOKED")
}

func TestManyRevocations(t *testing.T) {
	t.Parallel()
	g, lic := start(t, setup{license: "KEYSAT"}), issue()
	ids := []string{lic.id}
	for len(ids) < 100_000 {
		ids = append(ids, uuid.NewString())
	}
	cmd := command(t.Context(), g.dir, "tollgate", "license", "revoke", "--address", g.admin(), "-")
	cmd.Stdin = strings.NewReader(strings.Join(ids, "\n"))
	check(t, cmd.Run())
	g.kill()
	g.run()
	equal(t, "revoked licenses", g.metric("tollgate_revoked_licenses"), 100_000)
	g.get("/", lic.key).denied(403, "LICENSE_REVOKED")
	g.get("/", issue().key).passes()
}

func TestRevokingDuringASlowCall(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	g := start(t, setup{license: keygenBlock(kg, "ttl 1s")})
	lic := kg.Add(keygentest.License{})
	answer, _ := g.hold(lic.Key)
	var revoked atomic.Bool
	var traffic sync.WaitGroup
	for range 2 {
		traffic.Go(func() {
			for denied := 0; denied < 100 && t.Context().Err() == nil; {
				if after, r := revoked.Load(), g.get("/", lic.Key); after {
					r.denied(403, "LICENSE_REVOKED")
					denied++
				}
			}
		})
	}
	g.revoke(lic.ID)
	revoked.Store(true)
	g.upstream.release()
	(<-answer).passes()
	traffic.Wait()
	before := kg.Validations(lic.Key)
	eventually(t, "Keygen has approved the license twice more", func() bool {
		g.get("/", lic.Key).denied(403, "LICENSE_REVOKED")
		return kg.Validations(lic.Key) >= before+2
	})
}

// streamKinds is the number of streams that [gateway.openStreams] opens.
const streamKinds = 8

// openStreams opens a stream of each kind. wait checks that the gateway ends
// them all, and tells those on gRPC the code.
func (g *gateway) openStreams(key string) (wait func(code string)) {
	t := g.t
	t.Helper()
	socket, watch := g.openSocket(key), g.openWatch(key)
	var http1, http2 http.Protocols
	http1.SetHTTP1(true)
	http2.SetUnencryptedHTTP2(true)
	var bodies []io.Reader
	for _, protocols := range []*http.Protocols{&http1, &http2} {
		transport := &http.Transport{Protocols: protocols}
		for _, path := range []string{"/events", "/flood"} { // the flood fills every buffer, unread
			resp := must(transport.RoundTrip(g.request(http.MethodGet, path, key, nil))) //nolint:bodyclose // the cleanup does
			t.Cleanup(func() { resp.Body.Close(); transport.CloseIdleConnections() })
			equal(t, path, resp.StatusCode, 200)
			body := bufio.NewReader(resp.Body)
			must(body.ReadByte())
			bodies = append(bodies, body)
		}
	}
	check(t, g.openSocket(key).Write(t.Context(), websocket.MessageText, []byte("flood")))
	ctx, conn := g.grpcConn(key)
	silent := must(conn.NewStream(ctx, &grpc.StreamDesc{ServerStreams: true, ClientStreams: true}, "/grpc.test.Silent/Chat"))
	check(t, silent.SendMsg(&healthpb.HealthCheckRequest{}))

	return func(code string) {
		t.Helper()
		_, watchErr := watch.Recv()
		for name, err := range map[string]error{"watch": watchErr, "silent call": silent.RecvMsg(new(healthpb.HealthCheckResponse))} {
			if s := status.Convert(err); s.Code() != codes.Unauthenticated || !strings.HasPrefix(s.Message(), code) {
				t.Errorf("the gRPC %s ended with %v, want %s", name, err, code)
			}
		}
		eventually(t, "only the bystander's stream is left", func() bool {
			return g.metric("tollgate_streams_cut_total") == streamKinds && g.metric("tollgate_open_streams") == 1
		})
		if _, _, err := socket.Read(t.Context()); err == nil {
			t.Error("the WebSocket goes on")
		}
		for i, body := range bodies {
			if _, err := io.Copy(io.Discard, body); err == nil {
				t.Errorf("stream %d ended as if it were whole", i)
			}
		}
	}
}

func TestStreamsAreCut(t *testing.T) {
	t.Parallel()
	for _, code := range []string{"LICENSE_REVOKED", "LICENSE_EXPIRED", "LICENSE_SUSPENDED"} {
		t.Run(code, func(t *testing.T) {
			t.Parallel()
			kg := keygentest.NewServer(t)
			g := start(t, setup{site: "license {\n" + metered + keygenBlock(kg, "ttl 1s") + "\nquota 100 total\nconcurrency 20\n}\nreverse_proxy UPSTREAM" + grpcRoute(t)})
			bystander := g.openSocket(issue().key)
			lic := issue()
			end, renew := func() { g.revoke(lic.id) }, func() { g.restore(lic.id) }
			switch code {
			case "LICENSE_EXPIRED":
				renewed := lic.key
				lic = issueWith(issuerKey, keysat.Terms{ID: uuid.MustParse(lic.id), ExpiresAt: time.Now().Add(8 * time.Second)})
				end, renew = func() {}, func() { lic.key = renewed }
			case "LICENSE_SUSPENDED":
				lic.key = kg.Add(keygentest.License{}).Key
				end, renew = func() { kg.Suspend(lic.key) }, func() { kg.Reinstate(lic.key) }
			}
			wait := g.openStreams(lic.key)
			eventually(t, "all streams are open", func() bool { return g.limit(lic.key, "concurrency").Used == streamKinds })
			end()
			wait(code)

			check(t, bystander.Write(t.Context(), websocket.MessageText, []byte("still here")))
			_, _, err := bystander.Read(t.Context())
			check(t, err)
			renew()
			eventually(t, "the license works again", func() bool { return g.get("/usage", lic.key).status == 200 })
			g.hasUsed(lic.key, streamKinds)
			equal(t, "slots", g.limit(lic.key, "concurrency").Used, 0)
		})
	}
}

func TestStreamOutlastsAChangeOfPlanButNotTheGrace(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	g := start(t, setup{license: keygenBlock(kg, "ttl 1s\noffline_grace 3s") + "\nplan TOP\nplan PRO"})
	key := kg.Add(keygentest.License{Entitlements: []string{"TOP"}}).Key
	events := g.openEvents(key)
	kg.Update(key, func(l *keygentest.License) { l.Entitlements = []string{"PRO"} })
	before := kg.Validations(key)
	eventually(t, "the stream has kept its license fresh", func() bool { return kg.Validations(key) >= before+6 || g.metric("tollgate_open_streams") == 0 })
	equal(t, "streams cut", g.metric("tollgate_streams_cut_total"), 0)
	equal(t, "plan", g.get("/", key).passes().Header.Get("X-License-Plan"), "PRO")

	kg.Stop()
	eventually(t, "the stream is cut", func() bool { return g.metric("tollgate_streams_cut_total") == 1 })
	if _, err := io.ReadAll(events); err == nil {
		t.Error("the stream ended as if it were whole")
	}
}

func TestStreamFromBeforeAReloadIsCut(t *testing.T) {
	t.Parallel()
	g, lic := prepare(t, setup{license: "KEYSAT"}), issue()
	g.edit("Caddyfile", "grace_period 5s", "")
	g.run()
	g.openEvents(lic.key)
	g.reload(setup{license: "KEYSAT\nquota 5 total"})
	equal(t, "open streams", g.metric("tollgate_open_streams"), 1)
	g.revoke(lic.id)
	eventually(t, "the stream is cut", func() bool { return g.metric("tollgate_streams_cut_total") == 1 })
}

func TestQuietStreamsAreCutBehindOtherHandlers(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: "log\nencode gzip\nheader >X-Served yes\nrequest_body {\nmax_size 1MB\n}\n" +
		"license {\nKEYSAT\n}\nreverse_proxy UPSTREAM {\nstream_close_delay 1h\n}"})
	lic := issue()
	socket, bodies := g.openSocket(lic.key), []io.Reader{g.openEvents(lic.key)}
	resp, err := g.client.Do(g.request(http.MethodPost, "/events", lic.key, strings.NewReader(`{"stream":true}`)))
	check(t, err)
	defer resp.Body.Close()
	equal(t, "open streams", g.metric("tollgate_open_streams"), 3)
	g.revoke(lic.id)
	eventually(t, "the streams have ended", func() bool { return g.metric("tollgate_open_streams") == 0 })
	if _, _, err := socket.Read(t.Context()); err == nil {
		t.Error("the WebSocket goes on")
	}
	for i, body := range append(bodies, resp.Body) {
		if _, err := io.Copy(io.Discard, body); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("stream %d ended with %v, want it broken off", i, err)
		}
	}
}
