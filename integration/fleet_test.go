package integration

import (
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

// nodes are gateways in front of one upstream.
type nodes []*gateway

// onRedis is a node's setup. Its time-out is one that a loaded machine does not reach.
func onRedis(url, options, limits string) setup {
	return setup{app: fmt.Sprintf("secret of-the-fleet\nredis %s {\ntimeout 10s\n%s\n}", url, options), license: metered + limits}
}

func startNodes(t *testing.T, s setup) nodes {
	t.Helper()
	s.upstream = newUpstream(t)
	return nodes{start(t, s), start(t, s), start(t, s)}
}

func (f nodes) forwarded() int64 { return f[0].upstream.calls.Load() }

// load sends 100 requests from each of two clients to each node, and calls
// meanwhile when they are under way. It counts the answers by status.
func (f nodes) load(key string, meanwhile func()) map[int]int {
	var mu sync.Mutex
	var clients sync.WaitGroup
	var sent atomic.Int64
	statuses, underWay := map[int]int{}, make(chan struct{})
	for i := range 2 * len(f) {
		clients.Go(func() {
			for range 100 {
				status := f[i/2].get("/", key).status
				mu.Lock()
				statuses[status]++
				mu.Unlock()
				if sent.Add(1) == 60 {
					close(underWay)
				}
			}
		})
	}
	func() {
		defer clients.Wait()
		<-underWay
		meanwhile()
	}()
	return statuses
}

// useUp returns once the upstream has had at least n calls and every node refuses more.
func (f nodes) useUp(key string, n int64) {
	f[0].t.Helper()
	eventually(f[0].t, fmt.Sprint(n, " requests have passed"), func() bool {
		last := atOnce(2*len(f), func(i int) *reply {
			for {
				if r := f[i/2].get("/", key); r.status != 200 || f.forwarded() > 2*n {
					return r
				}
			}
		})
		return last[402] == 2*len(f) && f.forwarded() >= n
	})
}

// agree waits until every node reports the same use of a quota.
func (f nodes) agree(key string, used int64) {
	f[0].t.Helper()
	for _, g := range f {
		eventually(g.t, fmt.Sprint("a node reports ", used, " used"), func() bool {
			return g.get("/usage", key).status == 200 && g.limit(key, "quota").Used == used
		})
	}
}

func (f nodes) comeToAnswer(key string, status int) {
	f[0].t.Helper()
	for _, g := range f {
		eventually(g.t, fmt.Sprint("a node answers ", status), func() bool { return g.get("/status/200", key).status == status })
	}
}

func (f nodes) comeToSay(text string) {
	f[0].t.Helper()
	for _, g := range f {
		eventually(g.t, "a node says "+text, func() bool { return g.log.has(text) })
	}
}

// actAsOne checks a quota of 300 and a revocation.
func (f nodes) actAsOne() {
	t, lic := f[0].t, issue()
	t.Helper()
	f.useUp(lic.key, 300)
	equal(t, "forwarded", f.forwarded(), 300)
	f.agree(lic.key, 300)
	equal(t, "lines of the bill", len(f[1].bill("--by", "total")), 1)
	f[0].revoke(lic.id)
	f.comeToAnswer(lic.key, 403)
}

func TestFleetOnEachKindOfRedis(t *testing.T) {
	t.Parallel()
	const quota, password = "quota 300 total", "hush/hush@1"
	t.Run("password", func(t *testing.T) {
		f := startNodes(t, onRedis("redis://:{env.CANARY}@"+redistest.Start(t, "--requirepass", envCanary).Addr, "", quota))
		f.actAsOne()
		f[0].keepsSecret(envCanary)
		for _, warning := range []string{"differs", "maxmemory", "appendonly", "LOST"} {
			equal(t, "warnings with "+warning, f[2].log.count(warning), 0)
		}
	})
	t.Run("wrong password", func(t *testing.T) {
		g := start(t, onRedis("redis://:{env.CANARY}@"+redistest.Start(t, "--requirepass", password).Addr, "", quota))
		g.get("/", issue().key).denied(503, "VALIDATION_ERROR")
		nodes{g}.comeToSay("WRONGPASS")
		g.keepsSecret(envCanary)
	})
	t.Run("TLS", func(t *testing.T) {
		server := redistest.StartTLS(t, "--requirepass", password, "--tls-auth-clients", "yes")
		startNodes(t, onRedis(server.URL, "ca "+server.CA+"\nclient_certificate "+server.CA+" "+server.Key, quota)).actAsOne()
	})
	t.Run("cluster", func(t *testing.T) {
		cluster := redistest.StartCluster(t)
		var f nodes
		shared := newUpstream(t)
		for _, url := range []string{cluster.URL, cluster.Masters[0].URL, cluster.Masters[1].URL} {
			s := onRedis(url, "", quota)
			s.upstream = shared
			f = append(f, start(t, s))
		}
		f.actAsOne()
	})
}

func TestFleetLimits(t *testing.T) {
	t.Parallel()
	f := startNodes(t, onRedis(redistest.Start(t).URL, "", `
		cost /dear 100
		plan large {
			quota 20_000 total
		}
		plan paced {
			rate 400 1h
		}
		plan narrow {
			concurrency 4
		}`))

	// The first node takes a block of a large quota and then idles.
	key := issue("large").key
	f[0].get("/", key).passes()
	for _, step := range []struct {
		path string
		n    int
	}{{"/dear", 199}, {"/", 99}} {
		for range step.n {
			f[1].decides(step.path, key).passes()
		}
	}
	for _, g := range f {
		g.decides("/", key).denied(402, "USAGE_LIMIT_EXCEEDED")
	}
	f.agree(key, 20_000)

	got := f.load(issue("paced").key, func() {})
	if got[200] < 360 || got[200] > 440 || got[200]+got[429] != 600 {
		t.Errorf("under a rate of 400: got %v", got)
	}

	key = issue("narrow").key
	var refused atomic.Int64
	answers := make(chan map[int]int)
	go func() {
		answers <- atOnce(30, func(i int) *reply { defer refused.Add(1); return f[i%3].get("/hold", key) })
	}()
	eventually(t, "all are held or refused", func() bool { return refused.Load()+f[0].upstream.held.Load() == 30 })
	f[0].upstream.release()
	got = <-answers
	equal(t, "under a concurrency of 4", [2]int{got[200], got[429]}, [2]int{4, 26})
}

func TestFleetOutlivesANode(t *testing.T) {
	t.Parallel()
	f := startNodes(t, onRedis(redistest.Start(t).URL, "", "quota 2000 total\nplan narrow {\nconcurrency 1\n}"))
	key, narrow := issue().key, issue("narrow").key
	f[2].hold(narrow)
	f[0].get("/", narrow).denied(429, "CONCURRENCY_LIMITED")
	const held = 1

	f.load(key, f[2].kill)
	eventually(t, "all is spent but the dead node's units", func() bool {
		atOnce(4, func(i int) *reply {
			r := f[i/2].get("/", key)
			for r.status == 200 && f.forwarded() < held+1980 {
				r = f[i/2].get("/", key)
			}
			return r
		})
		return f.forwarded() >= held+1980
	})
	f[:2].comeToAnswer(narrow, 200)
	const others, underWay = held + 2, 2

	f[2].run()
	f.useUp(key, others+2000)
	f.agree(key, 2000)
	if passed := f.forwarded() - others; passed > 2000+underWay {
		t.Errorf("%d requests passed a quota of 2000", passed)
	}
}

func TestFleetRevocation(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	network, direct := server.Proxy(), onRedis(server.URL, "", "")
	f := nodes{start(t, direct), start(t, direct), start(t, onRedis(network.URL, "", ""))}
	lic, missed, stranded := issue(), issue(), issue()
	f.comeToAnswer(lic.key, 200)
	f[0].revoke(lic.id)
	f.comeToAnswer(lic.key, 403)

	network.Cut()
	f[1].restore(lic.id)
	f[1].revoke(missed.id)
	f[2].fails("on this node only", f[2].manage("revoke", stranded.id)...)
	f[2].get("/", stranded.key).denied(403, "LICENSE_REVOKED")
	f[2].get("/", lic.key).denied(403, "LICENSE_REVOKED")
	f[2].get("/", missed.key).passes()
	network.Restore()
	f.comeToAnswer(lic.key, 200)
	f.comeToAnswer(missed.key, 403)
	f.comeToAnswer(stranded.key, 403)

	late := start(t, direct)
	nodes{late}.comeToAnswer(missed.key, 403)
	late.get("/", stranded.key).denied(403, "LICENSE_REVOKED")
	late.get("/", lic.key).passes()
}

func TestFleetWarnings(t *testing.T) {
	t.Parallel()
	s := setup{license: "KEYSAT", app: "redis " + redistest.Start(t, "--appendonly", "no", "--maxmemory-policy", "allkeys-lru").URL}
	f := nodes{start(t, s), start(t, s)} // each makes a secret of its own
	f.comeToSay("set maxmemory-policy to noeviction")
	f.comeToSay("set appendonly to yes")
	f.comeToSay("give all nodes the same `secret`")
}

func TestReloadIntoAFleetAndOut(t *testing.T) {
	t.Parallel()
	const quota = "quota 1000 total"
	alone, joined := setup{license: metered + quota}, onRedis(redistest.Start(t).URL, "", quota)
	g, other := start(t, alone), start(t, joined)
	key, before, during := issue().key, issue(), issue()
	g.allows(2, "/", key).passes()
	g.revoke(before.id)

	g.reload(joined)
	nodes{g, other}.comeToAnswer(before.key, 403)
	g.allows(3, "/", key).passes()
	g.reload(joined)
	g.get("/", key).passes()
	other.revoke(during.id)
	nodes{g}.comeToAnswer(during.key, 403)

	g.reload(alone)
	g.hasUsed(key, 3)
	other.hasUsed(key, 5)
	g.get("/", during.key).denied(403, "LICENSE_REVOKED")
}
