package integration

import (
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

// A report is a gateway with 7 uses to report, of a license that has used 10 of 20.
type report struct {
	*gateway
	kg         *keygentest.Server
	lic        keygentest.License
	block      string
	increments atomic.Int32
}

// startReport gives the first increment to first, with the way on to Keygen.
func startReport(t *testing.T, first func(r *report, w http.ResponseWriter, pass func(http.ResponseWriter))) *report {
	t.Helper()
	r := &report{kg: keygentest.NewServer(t)}
	r.lic = r.kg.Add(keygentest.License{Uses: 10, MaxUses: new(20)})
	proxy := &httputil.ReverseProxy{Transport: r.kg, Rewrite: func(p *httputil.ProxyRequest) { p.Out.URL.Scheme, p.Out.URL.Host = "http", p.In.Host }}
	between := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		pass := func(w http.ResponseWriter) { proxy.ServeHTTP(w, req) }
		if strings.HasSuffix(req.URL.Path, "/increment-usage") && r.increments.Add(1) == 1 {
			first(r, w, pass)
		} else {
			pass(w)
		}
	}))
	t.Cleanup(between.Close)
	every := func(interval string) setup {
		return setup{license: strings.Replace(keygenBlock(r.kg, "max_calls 1000 1s\ntoken "+r.kg.Token+"\nreport_usage "+interval), r.kg.URL, between.URL, 1)}
	}
	r.gateway = start(t, every("1h"))
	equal(t, "admitted", atOnce(7, func(int) *reply { return r.get("/", r.lic.Key) })[200], 7)
	r.block = every("1s").license
	r.reload(setup{license: r.block})
	return r
}

func (r *report) set(change func(*keygentest.License)) { r.kg.Update(r.lic.Key, change) }

func (r *report) reaches(uses int) {
	r.t.Helper()
	eventually(r.t, "Keygen has the uses", func() bool { return r.kg.Uses(r.lic.Key) >= uses })
	equal(r.t, "Keygen's count", r.kg.Uses(r.lic.Key), uses)
}

func TestUsageReportAfterAConflict(t *testing.T) {
	t.Parallel()
	r := startReport(t, func(r *report, w http.ResponseWriter, pass func(http.ResponseWriter)) {
		r.set(func(l *keygentest.License) { l.UsageStatus = http.StatusConflict })
		defer r.set(func(l *keygentest.License) { l.UsageStatus = 0 })
		pass(w)
	})
	r.reaches(17)
	equal(t, "increments", r.increments.Load(), 2)
}

func TestUsageReportPastTheCap(t *testing.T) {
	t.Parallel()
	r := startReport(t, func(r *report, w http.ResponseWriter, pass func(http.ResponseWriter)) {
		r.set(func(l *keygentest.License) { l.Uses += 6 }) // another program's, so the batch gets 422
		pass(w)
	})
	r.reaches(20)
	eventually(t, "the cap applies", func() bool { return r.get("/status/500", r.lic.Key).status == 402 })
	r.set(func(l *keygentest.License) { l.MaxUses = new(100) })
	r.restart()
	r.reaches(23)
}

func TestUsageReportIsNotRepeatedAfterALoss(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ arrives, moves bool }{
		"of the reply": {arrives: true}, "of the request": {},
		"of the reply, and a move to Redis": {arrives: true, moves: true}, "of the request, and a move to Redis": {moves: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := startReport(t, func(_ *report, _ http.ResponseWriter, pass func(http.ResponseWriter)) {
				if c.arrives {
					pass(httptest.NewRecorder())
				}
				panic(http.ErrAbortHandler)
			})
			eventually(t, "the gateway has noticed", func() bool { return r.log.has("reporting usage to Keygen failed") })
			r.kill()
			// A batch stays in doubt for a minute, and a test cannot move the gateway's clock.
			db := must(bolt.Open(r.dataDir()))
			change := ledger.Change{Key: ledger.Key{License: r.lic.ID, Meter: ledger.ExternalMeter}, Apply: func(stored []byte) ([]byte, []ledger.Past, error) {
				row := must(ledger.Decode(stored))
				equal(t, "the batch in doubt", row.External.Batch, 7)
				row.External.Sent -= (2 * time.Minute).Microseconds()
				return row.Encode(), nil, nil
			}}
			db.Update(t.Context(), []*ledger.Change{&change})
			check(t, change.Err)
			check(t, db.Close())
			r.set(func(l *keygentest.License) { l.MaxUses = new(100) }) // so that counting twice would show
			if c.moves {
				url := redistest.Start(t).URL
				r.moves(7, "license", "migrate", "--data-dir", r.dataDir(), "--redis", url)
				r.configure(setup{license: r.block, app: countingIn(url).app})
			}
			r.run()
			r.get("/", r.lic.Key).passes()
			r.reaches(18)
		})
	}
}
