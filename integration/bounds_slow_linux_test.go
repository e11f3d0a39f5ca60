//go:build soak

package integration

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	vaultapi "github.com/tollgate-gateway/tollgate/internal/vault"
	"github.com/tollgate-gateway/tollgate/internal/vault/books"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

// TestSlowBounds passes the limits that take minutes, or a quiet machine, to reach.
func TestSlowBounds(t *testing.T) {
	t.Run("bridge addresses", bridgeAddressesAreBounded)
	t.Run("sponsors", sponsorsAreBounded)
	t.Run("waiting refreshes", waitingRefreshesAreBounded)
	t.Run("a call's length", aCallsLengthIsBounded)
}

// inTurn does jobs 0 to n-1 on a few goroutines.
func inTurn(n int, do func(i int)) {
	var next atomic.Int64
	atOnce(16, func(int) *reply {
		for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
			do(i)
		}
		return new(reply)
	})
}

func bridgeAddressesAreBounded(t *testing.T) {
	g := start(t, setup{site: "license_bridge {\nrate_limit 1\nprofile app {\nKEYSAT\n}\n}"})
	capMemory(t, g.process)
	// Each loopback address asks once, so only a shared limit can refuse it.
	var refused atomic.Int64
	const addresses = 40_000
	inTurn(addresses, func(i int) {
		dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 1, byte(i>>8), byte(i))}}
		conn := must(dialer.Dial("tcp", g.address))
		defer conn.Close()
		must(fmt.Fprintf(conn, "GET /v1/health HTTP/1.1\r\nHost: %s\r\n\r\n", g.address))
		resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
		if r := g.read("GET /v1/health", resp, err); r.status != http.StatusOK {
			r.is(429)
			refused.Add(1)
		}
	})
	t.Logf("%d of %d addresses were refused", refused.Load(), addresses)
	if n := refused.Load(); n == 0 || n > addresses-10_000 {
		t.Error("want those past 10,000 in 3 s to be refused, which takes a machine that gets that far")
	}
}

func sponsorsAreBounded(t *testing.T) {
	v := startVault(t)
	capMemory(t, v.process)
	inTurn(10_000-1, func(int) {
		must(vaultapi.CallAdmin[books.Sponsor](t.Context(), v.dir, "sponsor/create", vaultapi.AdminArgs{}, nil))
	})
	v.fails("10000 sponsors", "", "sponsor", "create")
	for i := range 1000 {
		v.cli("rule", "allow", "beta", fmt.Sprint("beta", i))
	}
	v.fails("1000 rules", "", "rule", "drop", "tool", "web_search")
}

func waitingRefreshesAreBounded(t *testing.T) {
	// A refresh falls due after 70 to 90% of the ttl.
	const ttl, licenses = 5 * time.Minute, 101_000
	kg := keygentest.NewServer(t)
	g := start(t, setup{site: "license {\n" + keygenBlock(kg, fmt.Sprint("max_calls 1000000 1s\nttl ", ttl)) + "\n}\nrespond ok"})
	capMemory(t, g.process)
	keys := make([]string, licenses)
	for i := range keys {
		keys[i] = kg.Add(keygentest.License{}).Key
	}
	began := time.Now()
	inTurn(licenses, func(i int) {
		if !t.Failed() {
			g.get("/", keys[i]).is(200)
		}
	})
	if took := time.Since(began); t.Failed() || took > ttl*7/10 {
		t.Fatalf("after %v, want all licenses to have passed, and no refresh to be due", took)
	}
	<-time.After(ttl)
	eventually(t, "the refreshes have run", func() bool { return kg.Calls().Total >= licenses+100_000 })
	equal(t, "refreshes", kg.Calls().Total-licenses, 100_000)
	g.get("/", keys[licenses-1]).is(200)
}

func aCallsLengthIsBounded(t *testing.T) {
	v := startVault(t)
	v.addKey("openai")
	capMemory(t, v.process)
	g := v.front("")
	g.client.Timeout = 30*time.Minute + patience
	defer v.provider.Pause()()
	resp, err := g.client.Do(g.request(http.MethodPost, "/v1/chat/completions", issue().key, strings.NewReader(chatBody("gpt-test", `,"stream":true`)), asJSON))
	check(t, err)
	defer resp.Body.Close()
	began := time.Now()
	_, err = io.Copy(io.Discard, resp.Body)
	if took := time.Since(began).Round(time.Minute); err == nil || took != 30*time.Minute {
		t.Errorf("a stream with no end got %v after %v, want it broken off after 30 minutes", err, took)
	}
	v.settled()
}
