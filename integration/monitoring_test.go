package integration

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

// metrics returns the page that Prometheus would read from the admin endpoint.
func (g *gateway) metrics() string {
	g.t.Helper()
	return g.adminPage("/metrics")
}

func (g *gateway) adminPage(path string) string {
	g.t.Helper()
	client := http.Client{Timeout: patience, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", strings.TrimPrefix(g.admin(), "unix/"))
		},
	}}
	resp, err := client.Get("http://127.0.0.1" + path)
	return g.read("GET "+path, resp, err).is(200).body
}

// metric returns the value of a series, which is named as the page spells it.
func (g *gateway) metric(series string) float64 {
	g.t.Helper()
	for line := range strings.SplitSeq(g.metrics(), "\n") {
		if value, ok := strings.CutPrefix(line, series+" "); ok {
			return must(strconv.ParseFloat(value, 64))
		}
	}
	g.t.Errorf("there is no metric %s", series)
	return -1
}

func TestMetrics(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	s := setup{license: "KEYSAT\n" + keygenBlock(kg, "max_calls 20 1h") + "\nquota 2 total\npublic /open"}
	g := start(t, s)
	lic, online := issue(), kg.Add(keygentest.License{})
	g.allows(2, "/", lic.key).is(402)
	g.get("/", "").is(401)
	g.get("/open", "").passes()
	g.get("/", online.Key).passes()
	kg.SetFault(keygentest.ServerError)
	g.get("/", "unknown").is(503)

	calls := `tollgate_issuer_calls_total{issuer="` + kg.URL + "/v1/accounts/" + kg.Account + `",result="%s"}`
	want := map[string]float64{
		`tollgate_decisions_total{code="allowed"}`: 3, `tollgate_decisions_total{code="public"}`: 1,
		`tollgate_decisions_total{code="USAGE_LIMIT_EXCEEDED"}`: 1, `tollgate_decisions_total{code="MISSING_LICENSE"}`: 1,
		`tollgate_decisions_total{code="RATE_LIMITED"}`: 0, `tollgate_decisions_total{code="preflight"}`: 0,
		fmt.Sprintf(calls, "ok"): 1, fmt.Sprintf(calls, "error"): 1, fmt.Sprintf(calls, "capped"): 0,
		"tollgate_active_licenses": 2, "tollgate_revoked_licenses": 0, "tollgate_open_streams": 0, "tollgate_streams_cut_total": 0,
		"tollgate_store_up": 1, `tollgate_store_writes_total{result="error"}`: 0,
	}
	round := func() {
		for series, value := range want {
			equal(t, series, g.metric(series), value)
		}
		for _, series := range []string{"tollgate_cache_hits_total", "tollgate_cache_misses_total", "tollgate_cache_bytes", `tollgate_store_writes_total{result="ok"}`} {
			equal(t, series+" is above 0", g.metric(series) > 0, true)
		}
	}
	round()
	g.reload(s)
	round()
	g.get("/", online.Key).passes()
	equal(t, "allowed after the reload", g.metric(`tollgate_decisions_total{code="allowed"}`), 4)

	atOnce(30, func(i int) *reply { return g.get("/", fmt.Sprint("made-up-", i)) })
	equal(t, "some calls are capped", g.metric(fmt.Sprintf(calls, "capped")) > 0, true)
	page := g.metrics()
	for _, private := range []string{lic.id, lic.key, online.ID, online.Key} {
		equal(t, "the page holds "+private, strings.Contains(page, private), false)
	}
}

func TestAccessLogHasTheLicenseAndTheDecision(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: "log\nlicense {\nKEYSAT\nquota 1 total\npublic /open\n}\nlicense /first {\nKEYSAT\n}\nreverse_proxy UPSTREAM"})
	lic := issue()
	for _, c := range []struct{ path, key, id, decision string }{
		{"/first", lic.key, lic.id, "allowed"},
		{"/second", lic.key, lic.id, "USAGE_LIMIT_EXCEEDED"},
		{"/open", lic.key, "", "public"},
		{"/bad", "nonsense", "", "INVALID_LICENSE"},
	} {
		g.get(c.path, c.key)
		uri := `"uri":"` + c.path + `"`
		eventually(t, c.path+" is logged", func() bool { return g.log.has(uri) })
		for line := range strings.Lines(g.log.String()) {
			if !strings.Contains(line, uri) {
				continue
			}
			var entry struct {
				ID       string `json:"license_id"`
				User     string `json:"user_id"`
				Decision string `json:"license_decision"`
			}
			check(t, json.Unmarshal([]byte(line), &entry))
			equal(t, c.path, entry.ID+" "+entry.User+" "+entry.Decision, c.id+" "+c.id+" "+c.decision)
			equal(t, "decisions in the entry", strings.Count(line, "license_decision"), 1)
		}
	}
	g.keepsSecret(lic.key)
}
