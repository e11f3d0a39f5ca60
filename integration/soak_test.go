//go:build soak && unix

package integration

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

var (
	soakDuration = flag.Duration("soak.duration", 10*time.Minute, "how long the soak sends traffic")
	soakSeed     = flag.Uint64("soak.seed", 1, "chooses the soak's traffic and faults")
)

// soakRound is the traffic between two quiet points.
const soakRound = 2 * time.Minute

// A soak writes down what clients were told, what the upstream saw and when
// each fault happened, and judges them only at the end. Its times count from began.
type soak struct {
	t        *testing.T
	began    time.Time
	random   *rand.Rand // for the test's own goroutine
	sites    []*soakSite
	upstream *httptest.Server
	keygen   *keygentest.Server
	redis    *redistest.Server
	network  *redistest.Proxy // between the fleet and redis
	report   soakReport

	// Each outage includes the time that a gateway may take to notice its end.
	keygenOutages, redisOutages soakSpans

	mu    sync.Mutex // guards calls, their visits, and the lists that clients add to
	calls []*soakCall
}

// A soakSite is one store, and the gateways that count in it.
type soakSite struct {
	name      string
	nodes     []*soakNode
	customers []*soakCustomer
	licenses  []*soakLicense
}

func (s *soakSite) isFleet() bool { return len(s.nodes) > 1 }

type soakNode struct {
	*gateway
	name string
	site *soakSite
	// A node either crashes, or lives through the run and is checked for leaks.
	crashes bool
	// edition counts the changes to its configuration.
	edition int
	// A death lasts from the signal to the exit, and a downtime until the node serves again.
	deaths, downtimes, reloads soakSpans
	footprints                 []soakFootprint
}

type soakSpan struct{ from, to time.Duration }

func (a soakSpan) String() string { return fmt.Sprintf("%.3f-%.3fs", a.from.Seconds(), a.to.Seconds()) }

func (a soakSpan) meets(b soakSpan) bool { return a.from <= b.to && b.from <= a.to }

// soakSpans are in the order in which they began.
type soakSpans []soakSpan

func (all soakSpans) meet(b soakSpan) bool { return slices.ContainsFunc(all, b.meets) }

func TestSoak(t *testing.T) {
	needed := *soakDuration + *soakDuration/10 + 4*time.Minute
	if deadline, ok := t.Deadline(); ok && time.Until(deadline) < needed {
		t.Fatalf("a soak of %v needs a -timeout of more than %v", *soakDuration, needed)
	}
	s := startSoak(t)
	rounds := max(*soakDuration/soakRound, 2)
	for range rounds {
		stop := s.sendTraffic()
		s.causeFaults(*soakDuration / rounds)
		stop()
		s.measureAtRest()
	}

	for _, site := range s.sites {
		s.judgeAnswers(site)
		s.judgeLimits(site)
	}
	s.judgeKeygensCounts()
	for _, site := range s.sites {
		s.judgeBills(site)
		s.countFaults(site)
		s.judgeLeaks(site)
		s.judgeSecrecy(site)
	}
	s.conclude()
}

func startSoak(t *testing.T) *soak {
	s := &soak{t: t, began: time.Now(), random: rand.New(rand.NewPCG(*soakSeed, 0)), keygen: keygentest.NewServer(t), redis: redistest.Start(t)}
	t.Setenv("SOAK_TOKEN", s.keygen.Token)
	s.network = s.redis.Proxy()
	behind := newUpstream(t).Config.Handler
	s.upstream = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { s.witness(w, r, behind) }))
	t.Cleanup(s.upstream.Close)

	s.addSite("embedded", &soakNode{name: "embedded"})
	s.addSite("embedded, killed", &soakNode{name: "killed embedded", crashes: true})
	s.addSite("fleet of 2", &soakNode{name: "fleet node"}, &soakNode{name: "killed fleet node", crashes: true})
	return s
}

func (s *soak) addSite(name string, nodes ...*soakNode) {
	site := &soakSite{name: name, nodes: nodes}
	for _, n := range nodes {
		n.site = site
		n.gateway = start(s.t, s.setupOf(n))
	}
	s.addCustomers(site)
	s.sites = append(s.sites, site)
}

// setupOf gives each edition a Keygen source and a Redis client that replace
// those of the one before. The limits that customers reach stay the same.
func (s *soak) setupOf(n *soakNode) setup {
	odd := n.edition % 2
	app := "secret of-the-soak\ncache_size 4MiB"
	if n.site.isFleet() {
		app += fmt.Sprintf("\nredis %s {\ntimeout %dms\n}", s.network.URL, 1000+odd)
	}
	keygen := keygenBlock(s.keygen, fmt.Sprintf("token {env.SOAK_TOKEN}\nttl %ds\nreport_usage 5s\nmax_calls 6000 30s", 4+odd))
	return setup{app: app, upstream: &upstream{address: s.upstream.Listener.Addr().String()}, site: fmt.Sprintf(`
		log {
			output file access.log {
				roll_disabled
			}
		}
		license {
			%s
			require /closed nobody-has-this
			cost /dear %d
			cost /gratis 0
			quota %d total
			rate %d 1s
			%s
		}
		reverse_proxy UPSTREAM`, metered+keygen+"\n"+biscuitBlock(""), soakDearCost, soakAmpleQuota, 10_000+odd, soakPlans())}
}

func (s *soak) now() time.Duration { return time.Since(s.began) }

// timed returns when do ran.
func (s *soak) timed(do func()) soakSpan {
	from := s.now()
	do()
	return soakSpan{from, s.now()}
}

func soakBetween(random *rand.Rand, least, most time.Duration) time.Duration {
	return least + time.Duration(random.Int64N(int64(most-least)+1))
}

func soakPick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }
