package integration

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/internal/vault/llm/llmtest"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

func TestATokensRequestIsBounded(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: biscuitBlock(searchBeforeCharge + "receipts")})
	capMemory(t, g.process)
	layered := "/%" + strings.Repeat("25", 10) + "41"
	g.get(layered, mint()).denied(400, "BAD_REQUEST").says("layers of encoding")

	w := &workflow{token: mint(), id: uuid.NewString()}
	w.step(g, http.MethodGet, "/search").passes()
	w.step(g, http.MethodGet, "/other").passes()
	search, other := w.receipts[:1], w.receipts[1:]
	for others, status := range map[int]int{31: 200, 32: 403} {
		w.receipts = slices.Concat(search, slices.Repeat(other, others))
		w.send(g, http.MethodPost, "/charge").is(status)
	}
}

func TestStoredFingerprintsAreBounded(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	g := start(t, setup{license: keygenBlock(kg, "require_fingerprint\nmax_calls 10000 1s")})
	capMemory(t, g.process)
	var machines []string
	for i := range 257 {
		machines = append(machines, strconv.Itoa(i))
	}
	key := kg.Add(keygentest.License{Fingerprints: machines}).Key
	from := func(machine int) *reply { return g.get("/", key, "X-License-Fingerprint: "+machines[machine]) }
	for machine := range machines {
		from(machine).passes()
	}
	kg.Stop()
	g.restart()
	from(255).passes()
	from(256).is(503)
}

func TestListedGatewaysAreBounded(t *testing.T) {
	t.Parallel()
	c := startControlPlane(t)
	capMemory(t, c.process)
	client := &gateway{t: t, address: c.address, client: &http.Client{Transport: &http.Transport{}}}
	defer client.client.CloseIdleConnections()
	token := c.printed("gateway_token")
	for range 10_002 {
		client.do(client.request(http.MethodPost, "/heartbeat", token, strings.NewReader(`{"sidecar_id":"`+uuid.NewString()+`"}`))).is(200)
	}
	c.call("admin", "GET", "/sidecars", "").is(200).says(`"count":10000`)
}

func TestLicenseFilesAreBounded(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	g := prepare(t, setup{license: offlineBlock(keygentest.NewSigner("ED25519_SIGN"), "any", "files "+dir)})
	huge := filepath.Join(dir, "huge.lic")
	check(t, os.WriteFile(huge, nil, 0o600))
	check(t, os.Truncate(huge, 64<<30))
	g.run()
	capMemory(t, g.process)
	eventually(t, "the huge file is skipped", func() bool { return g.log.has("huge.lic") })

	var original string
	for i := range 100_000 {
		name := filepath.Join(dir, fmt.Sprint(i, ".lic"))
		if i%1000 == 0 { // links are quicker to make than files
			original = name
			check(t, os.WriteFile(name, nil, 0o600))
		} else {
			check(t, os.Link(original, name))
		}
	}
	eventually(t, "the directory is refused", func() bool { return g.log.has("more than 100000 entries") })
}

func TestPagesOfEntitlementsAreBounded(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	g := start(t, setup{license: keygenBlock(kg, "token "+kg.Token+"\nmax_calls 10000 1s\ntimeout 1m")})
	capMemory(t, g.process)
	var codes []string
	for i := range 100*100 + 1 {
		codes = append(codes, strconv.Itoa(i))
	}
	g.get("/", kg.Add(keygentest.License{Entitlements: codes}).Key).denied(503, "VALIDATION_ERROR")
	equal(t, "calls: a validation and the pages", kg.Calls().Total, 101)
}

func TestUnbilledCallsAreBounded(t *testing.T) {
	t.Parallel()
	for _, status := range []int{400, 500} {
		t.Run(fmt.Sprint(status), func(t *testing.T) {
			v := startVault(t)
			v.addKey("openai")
			capMemory(t, v.process)
			g, key := v.front(""), issue().key
			v.provider.Set(llmtest.Behavior{Status: status})
			eventually(t, "the license is throttled", func() bool { return g.chat(key, "gpt-test", "").status == 429 })
			if calls := v.provider.Calls(); calls < 20 || calls > 20+1+int(patience/(6*time.Second)) {
				t.Errorf("the provider got %d calls, want 20 and one more each 6 s", calls)
			}
			v.provider.Set(llmtest.Behavior{})
			g.chat(issue().key, "gpt-test", "").is(200)
		})
	}
}

func TestFreeCallsAndRefusedItemsAreBounded(t *testing.T) {
	t.Parallel()
	v := startVault(t)
	v.addKey("openai")
	capMemory(t, v.process)
	g, key := v.front(""), issue().key
	served := 0
	for g.get("/v1/models", key).status == 200 && served < 1000 {
		served++
	}
	equal(t, fmt.Sprint(served, " free calls are 100 and one more each second"), served >= 100 && served < 1000, true)
	for i := range 250 {
		g.chat(key, "gpt-test", fmt.Sprintf(`,"novelty_%d":1`, i)).is(400)
	}
	equal(t, "lines of counts, with the heading", strings.Count(v.cli("rule", "list"), "\n"), 201)
	g.chat(key, "gpt-test", "").is(200)
}

func TestProviderKeysAreBounded(t *testing.T) {
	t.Parallel()
	v := startVault(t)
	capMemory(t, v.process)
	refuses := func(key, reason string) {
		t.Helper()
		v.fails(reason, key, "key", "add", "--sponsor", v.sponsor, "--provider", "openai", "--base-url", v.provider.URL)
	}
	refuses(strings.Repeat("k", 1025), "1024")
	first := v.addKey("openai")
	for i := 1; i < 256; i++ {
		v.addKeyAt("openai", fmt.Sprint(providerKeyMark, i), v.provider.URL)
	}
	refuses(providerKeyMark, "256 keys")
	v.cli("key", "revoke", first)
	v.addKeyAt("openai", providerKeyMark, v.provider.URL)
	equal(t, "the revoked key is listed", strings.Contains(v.cli("key", "list"), first), false)
}
