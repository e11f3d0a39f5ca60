package integration

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/capability"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

// These tests fill what requests share, and see that the next ones are refused
// while the earlier ones are still held.

// A crowd is requests under way. The test's end waits for them.
type crowd struct {
	t        *testing.T
	all      sync.WaitGroup
	mu       sync.Mutex
	statuses map[int]int
}

func newCrowd(t *testing.T) *crowd {
	c := &crowd{t: t, statuses: map[int]int{}}
	t.Cleanup(c.all.Wait)
	return c
}

func (c *crowd) add(n int, send func() *reply) {
	for range n {
		c.all.Go(func() {
			status := send().status
			c.mu.Lock()
			defer c.mu.Unlock()
			c.statuses[status]++
		})
	}
}

func (c *crowd) got(status int) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.statuses[status]
}

func (c *crowd) await(n, status int) {
	c.t.Helper()
	eventually(c.t, fmt.Sprint(n, " requests get ", status), func() bool { return c.got(status) >= n })
}

func TestWaitersForACallAreBounded(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	g := start(t, setup{license: "KEYSAT\n" + keygenBlock(kg, "timeout 1h\nmax_calls 60 1h")})
	capMemory(t, g.process)
	kg.SetFault(keygentest.Hang)
	defer kg.Stop()
	c := newCrowd(t)
	from := func(address, n int) {
		c.add(n, func() *reply {
			return g.do(g.request(http.MethodGet, "/", rand.Text(), nil, fmt.Sprint("X-Forwarded-For: 192.0.2.", address)).WithContext(t.Context()))
		})
	}
	// Only an address with a call under way has reason to wait.
	const addresses = 10
	for address := range addresses {
		from(address, 1)
	}
	eventually(t, "each address has a call under way", func() bool { return kg.Calls().Total == addresses })
	waiting := func(sent int) int { return sent - kg.Calls().Total - c.got(503) }

	from(0, 200)
	eventually(t, "one address has 128 waiting", func() bool { return waiting(addresses+200) == 128 })
	for address := 1; address < addresses; address++ {
		from(address, 125)
	}
	const sent = addresses + 200 + (addresses-1)*125
	eventually(t, "1,024 are waiting", func() bool { return waiting(sent) == 1024 })
	g.get("/", issue().key).passes()
	equal(t, "requests still waiting", waiting(sent), 1024)
}

func TestLargeBodiesUnderWayAreBounded(t *testing.T) {
	t.Parallel()
	kg, module := keygentest.NewServer(t), adapterOf(0x20, 0)
	g := prepare(t, setup{license: keygenBlock(kg, "webhook /hook") + "\n" + biscuitBlock("adapters_dir .")})
	g.write("echo.wasm", module)
	g.run()
	capMemory(t, g.process)
	fill := func(n int, size int64, path string, headers ...string) {
		c := newCrowd(t)
		c.add(n, func() *reply {
			return postUnfinished(t, "tcp", g.address, path, io.LimitReader(endless('a'), size), headers...)
		})
		c.await(1, 503)
	}

	fill(80, 1<<20, "/hook")
	g.deliver(kg, kg.Event("license.suspended", kg.Add(keygentest.License{}).ID)).is(204)

	pinned := must(capability.Mint(issuerKey, capability.Grant{AdapterHash: fmt.Sprintf("%x", sha256.Sum256([]byte(module)))}))
	fill(14, 10<<20, "/", "Authorization: Bearer "+pinned)
	g.do(g.request(http.MethodPost, "/", pinned, strings.NewReader("[]"))).passes()
}

func TestAdapterRunsAreBounded(t *testing.T) {
	t.Parallel()
	// memory.grow(1000); loop { br 0 }
	module := adapterOf(0x41, 0xe8, 0x07, 0x40, 0, 0x1a, 0x03, 0x40, 0x0c, 0, 0x0b, 0)
	g := prepare(t, setup{license: biscuitBlock("adapters_dir .")})
	g.write("hog.wasm", module)
	g.run()
	capMemory(t, g.process)
	pinned := must(capability.Mint(issuerKey, capability.Grant{AdapterHash: fmt.Sprintf("%x", sha256.Sum256([]byte(module)))}))
	statuses := atOnce(100, func(int) *reply { return g.do(g.request(http.MethodPost, "/", pinned, strings.NewReader("[]"))) })
	if statuses[403] < 8 || statuses[503] == 0 || statuses[403]+statuses[503] != 100 {
		t.Errorf("got %v, want 403 for the runs that time out, and 503 for those that find no room", statuses)
	}
	g.get("/", mint()).passes()
}

func TestAVaultsBodiesUnderWayAreBounded(t *testing.T) {
	t.Parallel()
	// Each comes just short of 20 MiB.
	const size = 20<<20 - 200
	for name, more := range map[string]string{
		"one long text":    `,"user":"` + strings.Repeat("a", size) + `"`,
		"many small parts": `,"stop":[` + strings.Repeat(`"a",`, size/4) + `"a"]`,
	} {
		t.Run(name, func(t *testing.T) {
			v := startVault(t)
			v.addKey("openai")
			v.cli("sponsor", "fund", v.sponsor, "10000")
			capMemory(t, v.process)
			g, body := v.front(""), chatBody("gpt-test", more)
			g.client.Timeout = 10 * patience // the first calls are held through each wait below
			release := v.provider.Hold()
			defer release()
			refused := func(key string) {
				t.Helper()
				g.ask("/v1/chat/completions", key, body).is(429).says("under way")
			}
			c := newCrowd(t)
			for held := 3; held <= 12; held += 3 {
				key := issue().key
				c.add(3, func() *reply { return g.ask("/v1/chat/completions", key, body) })
				eventually(t, "a license's three calls reach the provider", func() bool { return v.provider.InFlight() == held || !v.running() })
				refused(key)
			}
			refused(issue().key)
			release()
			c.all.Wait()
			equal(t, "calls by status", fmt.Sprint(c.statuses), "map[200:12]")
		})
	}
}

func TestSmallChunkedCallsTakeLittleRoom(t *testing.T) {
	t.Parallel()
	v := startVault(t)
	v.addKey("openai")
	g, key, c := v.front(""), issue().key, newCrowd(t)
	defer v.provider.Hold()()
	c.add(15, func() *reply {
		return g.do(g.request(http.MethodPost, "/v1/chat/completions", key, io.MultiReader(strings.NewReader(chatBody("gpt-test", ""))), asJSON))
	})
	eventually(t, "the calls reach the provider", func() bool { return v.provider.InFlight()+c.got(429) == 15 })
	equal(t, "calls refused", c.got(429), 0)
}
