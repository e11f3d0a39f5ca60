package integration

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/coder/websocket"
	"google.golang.org/grpc"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"

	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

// A pricingUpstream speaks HTTP/1.1 and h2c, and answers as the query says:
//
//	status=<n>       the status
//	units=<text>     a header X-Units; can be repeated
//	h=<name>:<text>  any other header
//	hint             a 103 first, with the same headers
//	trailer=<text>   a trailer X-Units, announced unless there is also quiet
//	empty            no body
//	wait             waits for release after the first line of the body
//	break            breaks off after that line
//	socket           accepts a WebSocket
type pricingUpstream struct {
	address string
	release func()
}

func newPricingUpstream(t *testing.T) pricingUpstream {
	released := make(chan struct{})
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		q, h := r.URL.Query(), w.Header()
		h["X-Units"] = q["units"]
		for _, line := range q["h"] {
			name, value, _ := strings.Cut(line, ":")
			h.Add(name, value)
		}
		if q.Has("socket") {
			echoSocket(w, r)
			return
		}
		if q.Has("hint") {
			w.WriteHeader(http.StatusEarlyHints)
		}
		if q.Has("trailer") && !q.Has("quiet") {
			h.Set("Trailer", "X-Other, X-Units")
		}
		w.WriteHeader(must(strconv.Atoi(cmp.Or(q.Get("status"), "200"))))
		delete(h, "X-Units")
		if !q.Has("empty") {
			fmt.Fprintln(w, "first")
		}
		if q.Has("wait") || q.Has("break") || q.Has("trailer") && r.ProtoMajor == 1 {
			w.(http.Flusher).Flush()
		}
		if q.Has("break") {
			panic(http.ErrAbortHandler)
		}
		if q.Has("wait") {
			select {
			case <-released:
			case <-r.Context().Done():
			}
		}
		if q.Has("trailer") {
			h.Set(http.TrailerPrefix+"X-Units", q.Get("trailer"))
			h.Set(http.TrailerPrefix+"X-Other", "kept")
		}
	}))
	server.Config.Protocols = new(http.Protocols)
	server.Config.Protocols.SetHTTP1(true)
	server.Config.Protocols.SetUnencryptedHTTP2(true)
	server.Start()
	u := pricingUpstream{server.Listener.Addr().String(), sync.OnceFunc(func() { close(released) })}
	t.Cleanup(func() { u.release(); server.Close() })
	return u
}

// site puts blocks in front of u. Paths under /h2 reach it by HTTP/2.
func (u pricingUpstream) site(app string, blocks ...string) setup {
	site := "route {\n"
	for _, block := range blocks {
		site += "license {\n" + block + "\n}\n"
	}
	return setup{app: app, site: site + "reverse_proxy /h2* h2c://" + u.address + "\nreverse_proxy " + u.address + "\n}"}
}

const reportedCost = metered + "quota 1000 month\ncost 10 from X-Units\n"

// wire returns all that the gateway sends for a request, interim responses and trailers included.
func (g *gateway) wire(target, key string) string {
	g.t.Helper()
	conn := must(net.Dial("tcp", g.address))
	defer conn.Close()
	fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: %s\r\nAuthorization: Bearer %s\r\nTE: trailers\r\nConnection: close\r\n\r\n", target, g.address, key)
	return string(must(io.ReadAll(conn)))
}

// bills checks what one request of a new license costs, and that the client does not see X-Units.
func (g *gateway) bills(target string, units int64) (wire string) {
	g.t.Helper()
	key := issue().key
	wire = g.wire(target, key)
	if strings.Contains(strings.ToLower(wire), "x-units") {
		g.t.Errorf("%s: the client got the cost's header:\n%s", target, wire)
	}
	if q := g.limit(key, "quota"); q.Used != units || q.Held != 0 {
		g.t.Errorf("%s: got %d used and %d held, want %d used", target, q.Used, q.Held, units)
	}
	return wire
}

// openStream returns a response whose first line has arrived.
func (g *gateway) openStream(target, key string) io.ReadCloser {
	g.t.Helper()
	resp, err := g.client.Do(g.request(http.MethodGet, target, key, nil))
	check(g.t, err)
	g.t.Cleanup(func() { resp.Body.Close() })
	equal(g.t, "first line", must(bufio.NewReader(resp.Body).ReadString('\n')), "first\n")
	return resp.Body
}

func (g *gateway) settlesAt(key string, units int64) {
	g.t.Helper()
	eventually(g.t, "nothing is held", func() bool { return g.limit(key, "quota").Held == 0 })
	g.hasUsed(key, units)
}

func TestTheUpstreamReportsTheCost(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		g := start(t, newPricingUpstream(t).site(app, reportedCost+"public /open"))
		for query, units := range map[string]int64{
			"units=3": 3, "units=0": 0, "units=40": 40, "units=3&units=3": 3, "units=3&status=404": 3, "units=3&status=503": 0, "units=3&hint": 3,
			"trailer=4": 4, "trailer=4&quiet": 4, "trailer=0": 0, "units=2&trailer=7": 7, "units=2&trailer=7&quiet": 2, "trailer=4&status=500": 0,
			"": 10, "units=": 10, "units=-1": 10, "units=1.5": 10, "units=3&units=4": 10, "units=1000000000001": 10, "units=2&trailer=many": 10,
			"trailer=4&break": 10, "units=2&trailer=4&break": 2,
		} {
			g.bills("/?"+query, units)
			g.bills("/h2?"+query, units)
		}
		for _, query := range []string{"units=3&hint", "trailer=4", "trailer=4&quiet"} {
			g.bills("/open?"+query, 0)
		}
		wire := g.bills("/?trailer=4", 4)
		equal(t, "another trailer is announced and sent", strings.Contains(wire, "Trailer: X-Other\r\n") && strings.Contains(wire, "X-Other: kept"), true)
		equal(t, "lines in the log", g.log.count("so the hold is charged"), 1)

		key := issue().key
		g.get("/?units=3", key).has("X-RateLimit-Remaining", "997")
		g.get("/?units=990", key).has("X-RateLimit-Remaining", "7")
		g.get("/?units=1", key).denied(402, "USAGE_LIMIT_EXCEEDED").says("has 7 left")

		key = issue().key
		g.get("/?units=5000", key).is(200).has("X-RateLimit-Remaining", "0")
		g.hasUsed(key, 5000)
		g.get("/?units=1", key).denied(402, "USAGE_LIMIT_EXCEEDED")
	})
}

func TestAnUnreadableCostIsLoggedOnceForEachLine(t *testing.T) {
	t.Parallel()
	s := newPricingUpstream(t).site("", metered+"quota 1000 month\ncost /a 10 from X-Units\ncost /b 20 from X-Units")
	g := start(t, s)
	for range 2 {
		g.bills("/a?units=0123456789abcdefPRIVATE", 10)
		g.bills("/b", 20)
		g.bills("/other?units=7", 1)
	}
	g.reload(s)
	g.bills("/b", 20)
	g.terminate()
	equal(t, "unreadable", g.log.count(`"value_starts":"0123456789abcdef"`), 1)
	equal(t, "missing", g.log.count("has reported no cost"), 2)
}

func TestAClientCannotSupplyTheCost(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: reportedCost + "public /open"})
	key := issue().key
	for _, path := range []string{"/", "/open"} {
		for _, announcement := range []string{"Trailer: X-Units, X_Units, X-Other\n", "Trailer: X-Other\n", ""} {
			got := g.raw("POST "+path, "Authorization: Bearer "+key+"\nx-units: 0\nX_Units: 0\nTransfer-Encoding: chunked\n"+announcement+
				"\n1\na\n0\nX-Units: 0\nX_Units: 0\nX-Other: kept\n").passes()
			if seen := fmt.Sprint(got.Header, got.Trailer); strings.Contains(strings.ToLower(seen), "units") {
				t.Errorf("%s with %q: the upstream got %s", path, announcement, seen)
			}
			if announcement != "" {
				equal(t, "another trailer", got.Trailer.Get("X-Other"), "kept")
			}
		}
	}
	g.hasUsed(key, 30)
}

func TestNoLineOrBlockMakesARequestCheaper(t *testing.T) {
	t.Parallel()
	u := newPricingUpstream(t)
	const plain, observer = metered + "quota 1000 month\n", "KEYSAT\nmode observe\n"
	g := start(t, u.site("", plain))
	for _, c := range []struct {
		blocks []string
		bills  map[string]int64
	}{
		{[]string{reportedCost + "cost /big 4\ncost /huge 50\ncost /ping 0"}, map[string]int64{"/big?units=1": 4, "/BIG?units=6": 6, "/huge": 50, "/ping?units=2": 2}},
		{[]string{reportedCost + "cost /two 5 from X-Pages"}, map[string]int64{"/two?units=1&h=X-Pages:3": 3, "/two?units=1": 5, "/two?h=X-Pages:3": 10}},
		{[]string{plain + "cost /pdf/* 10 from X-Units"}, map[string]int64{"/pdf/a%20b?units=0": 0, "/pdf;x/a?units=0": 1, "//PDF/a?units=7": 7}},
		{[]string{plain, reportedCost}, map[string]int64{"/?units=0": 0, "/?trailer=30": 30}},
		{[]string{reportedCost, plain}, map[string]int64{"/?units=0": 0, "/?trailer=30": 30}},
		{[]string{plain + "cost 20", reportedCost}, map[string]int64{"/?units=3": 20, "/?trailer=30": 30}},
		{[]string{reportedCost, reportedCost + "meter other"}, map[string]int64{"/?units=3": 3, "/?trailer=4": 4}},
		{[]string{plain, observer + "cost 10 from X-Units\nrefund 404"}, map[string]int64{"/?units=0": 1, "/?units=9&status=404": 1}},
		{[]string{reportedCost, observer + "cost 20\nrate 9 1h"}, map[string]int64{"/?units=3": 3, "/?trailer=4": 4}},
		{[]string{observer + "usage_endpoint /usage\nquota 1000 month\ncost 20", reportedCost}, map[string]int64{"/?units=3": 3, "/?trailer=4": 4}},
	} {
		t.Log(c.blocks)
		g.reload(u.site("", c.blocks...))
		for target, units := range c.bills {
			g.bills(target, units)
		}
	}
}

func TestAStandbyReportsItsOwnCost(t *testing.T) {
	t.Parallel()
	standby := "reverse_proxy " + newPricingUpstream(t).address
	g := start(t, failover("license {\n"+reportedCost+"public /open\nrefund 429\n}", standby))
	for target, units := range map[string]int64{"/?units=3": 3, "/?trailer=4": 4, "/?units=3&status=429": 0, "/open?units=3&trailer=4": 0} {
		g.bills(target, units)
	}
	g.get("/?status=429&h=X-RateLimit-Remaining:0", issue().key).has("X-RateLimit-Remaining", "0").has("X-RateLimit-Limit", "")

	// A cost of 0 is a charge, so the standby is not charged in its place.
	g.reload(setup{site: "route {\nlicense {\n" + reportedCost + "}\nheader X-Units 0\nerror 404\n}\nhandle_errors {\n" + standby + "\n}"})
	g.bills("/?units=3", 0)
}

func TestAStreamSettlesAtItsEnd(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		u := newPricingUpstream(t)
		g := start(t, u.site(app, reportedCost))
		whole, left, known, socket, revoked := issue().key, issue().key, issue().key, issue().key, issue()

		stream := g.openStream("/?wait&trailer=25", whole)
		equal(t, "held while it runs", g.limit(whole, "quota").Held, 10)
		g.openStream("/?wait&units=3", known)
		g.hasUsed(known, 3)
		g.openStream("/?wait&trailer=1", left).Close()
		g.settlesAt(left, 10)

		options := &websocket.DialOptions{HTTPHeader: http.Header{"Authorization": {"Bearer " + socket}}}
		for _, query := range []string{"&units=2", ""} {
			conn, resp, err := websocket.Dial(t.Context(), "ws://"+g.address+"/?socket"+query, options) //nolint:bodyclose // the library does
			check(t, err)
			t.Cleanup(func() { _ = conn.CloseNow() })
			equal(t, "the header in a 101", resp.Header.Get("X-Units"), "")
		}
		g.hasUsed(socket, 12)

		cut := g.openStream("/?wait&trailer=1", revoked.key)
		g.revoke(revoked.id)
		if _, err := io.ReadAll(cut); err == nil {
			t.Error("the stream that was cut looks complete")
		}
		eventually(t, "the cut stream is billed", func() bool {
			lines := g.bill(revoked.id, "--by", "total")
			return len(lines) == 1 && lines[0].Used == 10
		})

		g.reload(u.site(app, metered+"quota 1000 month"))
		u.release()
		must(io.ReadAll(stream))
		g.hasUsed(whole, 25)
		equal(t, "lines in the log, which are for the socket alone", g.log.count("so the hold is charged"), 1)
	})
}

func TestAStopChargesAnUnsettledStream(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		g := prepare(t, newPricingUpstream(t).site(app, reportedCost))
		g.edit("Caddyfile", "grace_period 5s", "grace_period 100ms")
		g.run()
		silent, estimated, killed := issue().key, issue().key, issue().key
		g.openStream("/?wait&trailer=1", silent)
		g.openStream("/?wait&units=4&trailer=1", estimated)
		g.signal(syscall.SIGTERM)
		eventually(t, "the process has ended", func() bool { return !g.running() })
		g.run()
		g.hasUsed(silent, 10)
		g.hasUsed(estimated, 4)

		g.openStream("/?wait&trailer=1", killed)
		g.kill()
		g.run()
		g.hasUsed(killed, 0)
	})
}

func TestAGRPCTrailerReportsTheCost(t *testing.T) {
	t.Parallel()
	l := must(net.Listen("tcp", "127.0.0.1:0"))
	server := grpc.NewServer(grpc.UnaryInterceptor(func(ctx context.Context, req any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
		if err := grpc.SetTrailer(ctx, metadata.Pairs("x-units", "6", "x-other", "kept")); err != nil {
			return nil, err
		}
		return next(ctx, req)
	}))
	healthpb.RegisterHealthServer(server, health.NewServer())
	go func() { _ = server.Serve(l) }() // until Stop
	t.Cleanup(server.Stop)
	g := start(t, setup{site: "license {\n" + reportedCost + "}\nreverse_proxy h2c://" + l.Addr().String()})
	for _, service := range []string{"", "unknown"} { // a call that fails has trailers and nothing else
		key := issue().key
		ctx, client := g.grpcClient(key)
		var header, trailer metadata.MD
		_, err := client.Check(ctx, &healthpb.HealthCheckRequest{Service: service}, grpc.Header(&header), grpc.Trailer(&trailer))
		equal(t, "success", err == nil, service == "")
		all := metadata.Join(header, trailer)
		equal(t, "the client's metadata", fmt.Sprint(all["x-units"], all["x-other"]), "[] [kept]")
		g.settlesAt(key, 6)
	}
}

func TestRefundedStatuses(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		u := newPricingUpstream(t)
		g := start(t, u.site(app, reportedCost+"rate 100 1h\nrefund 3xx 400", "KEYSAT\nrefund 429", "KEYSAT\nmeter other\nrefund 404"))
		for status, units := range map[int]int64{200: 3, 302: 0, 304: 0, 400: 0, 404: 3, 429: 0, 500: 0} {
			g.bills(fmt.Sprint("/?units=3&status=", status), units)
		}
		key := issue().key
		g.get("/?status=400", key).is(400)
		equal(t, "used of the rate", g.limit(key, "rate").Used, 1)

		// The proxy has a 4xx status for a client that leaves.
		g.reload(setup{app: app, license: metered + "quota 10 month\nrefund 4xx"})
		_, hangUp := g.hold(key)
		hangUp()
		g.settlesAt(key, 1)
	})
}

func TestTheUpstreamsAdviceOnRetryingStays(t *testing.T) {
	t.Parallel()
	u := newPricingUpstream(t)
	const quota = metered + "quota 100 month\n"
	g := start(t, u.site("", quota))
	for left, blocks := range map[string][]string{"99": {quota}, "100": {quota + "refund 429"}, "4": {quota + "meter other\nrate 5 1h", quota}} {
		g.reload(u.site("", blocks...))
		g.get("/?status=429&h=Retry-After:7&h=X-RateLimit-Reset:7&h=X-RateLimit-Remaining:0", issue().key).is(429).
			has("Retry-After", "7").has("X-RateLimit-Reset", "7").has("X-RateLimit-Remaining", "0").has("X-RateLimit-Limit", "")
		g.get("/?status=429&h=Retry-After:7", issue().key).is(429).
			has("Retry-After", "7").has("X-RateLimit-Reset", "").has("X-RateLimit-Remaining", left)
		g.get("/?h=X-RateLimit-Remaining:0", issue().key).is(200).has("X-RateLimit-Remaining", strings.Replace(left, "100", "99", 1))
	}
}

func TestKeygenCountsReportedCostsAndRefunds(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	block := keygenBlock(kg, "") + "\nusage_endpoint /usage\n"
	u := newPricingUpstream(t)
	g := start(t, u.site("", block+"cost 10 from X-Units\nrefund 400 404", block+"meter other\ncost /dear 5\nrefund 404"))
	for target, uses := range map[string]int64{
		"/?units=3": 3, "/?trailer=30": 30, "/?units=0": 1, "/dear?units=3": 5, "/?units=3&status=404": 0, "/?units=3&status=400": 1,
	} {
		key := kg.Add(keygentest.License{MaxUses: new(100)}).Key
		g.wire(target, key)
		q := g.limit(key, "quota")
		equal(t, target, [2]int64{q.Used, q.Held}, [2]int64{uses, 0})
	}
}

// These hold the status back, so the gate finds the header and the trailer side by side.
func TestATrailerOutweighsAnEstimateBehindAHandlerThatBuffers(t *testing.T) {
	t.Parallel()
	for handler, query := range map[string]string{"encode gzip": "empty", "templates": "h=Content-Type:text/plain"} {
		g := start(t, setup{site: "license {\n" + reportedCost + "}\n" + handler + "\nreverse_proxy " + newPricingUpstream(t).address})
		g.bills("/?units=2&trailer=70&"+query, 70)
		g.bills("/?units=2&trailer=many&"+query, 10)
		g.bills("/?units=3&units=4&"+query, 10)
	}
}
