package integration

import (
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/vault/keyring"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm/llmtest"
)

// key returns what `key list` says of the vault's first key.
func (v *vault) key() keyring.Info {
	v.t.Helper()
	var keys []keyring.Info
	check(v.t, json.Unmarshal([]byte(v.cli("key", "list", "--format", "json")), &keys))
	return keys[0]
}

func (v *vault) comesToState(state string) {
	v.t.Helper()
	eventually(v.t, "the key is "+state, func() bool { return v.key().State == state })
}

func TestProbeTriesThreeTimes(t *testing.T) {
	t.Parallel()
	v := startVault(t, "--probe-timeout", "2s")
	v.provider.SetProbe(llmtest.Behavior{Stall: true})
	added := make(chan string)
	go func() { added <- v.addKey("openai") }()
	eventually(t, "a probe is under way", func() bool { return v.provider.Probes() > 0 })
	equal(t, "state during the probe", v.key().State, "probing")
	fingerprint := <-added
	equal(t, "tries", v.provider.Probes(), 3)
	equal(t, "state after it", v.key().State, "registered")
	equal(t, "the error is listed", strings.Contains(v.key().Error, "after 3 tries"), true)

	v.provider.SetProbe(llmtest.Behavior{})
	v.cli("key", "probe", fingerprint)
	equal(t, "state after an answer", v.key().State, "valid")
	equal(t, "models shows the rate limit", strings.Contains(v.cli("models"), "=500"), true)
}

func TestPeriodicProbesFollowTheProvider(t *testing.T) {
	t.Parallel()
	v := startVault(t, "--probe-every", "100ms")
	v.addKey("openai")
	g, lic := v.front(""), issue()
	v.provider.Reject(providerKeyMark + "-of-openai")
	v.comesToState("invalid")
	g.chat(lic.key, "gpt-test", "").is(503).says("no working key")
	equal(t, "calls with an invalid key", v.provider.Calls(), 0)
	v.provider.Accept(providerKeyMark + "-of-openai")
	v.comesToState("valid")
	g.chat(lic.key, "gpt-test", "").is(200)
}

func TestRateLimitedKeyCoolsDown(t *testing.T) {
	t.Parallel()
	v := startVault(t)
	v.addKey("openai")
	g, lic := v.front(""), issue()
	limit := func(seconds string) {
		v.provider.Set(llmtest.Behavior{Status: 429, Header: http.Header{"Retry-After": {seconds}}})
		g.chat(lic.key, "gpt-test", "").is(429)
		v.provider.Set(llmtest.Behavior{})
	}
	limit("1")
	eventually(t, "the cool-down has ended", func() bool { return g.chat(lic.key, "gpt-test", "").status == 200 })

	limit("600")
	calls := v.provider.Calls()
	equal(t, "state", v.key().State, "rate_limited")
	equal(t, "the client is told to wait", g.chat(lic.key, "gpt-test", "").is(429).header.Get("Retry-After") != "", true)
	equal(t, "calls while cooling down", v.provider.Calls(), calls)
	g.chat(lic.key, "dear", "").is(200)
	g.chat(issue().key, "gpt-test", "").is(200)
	v.addKeyAt("openai", providerKeyMark+"-spare", v.provider.URL)
	g.chat(lic.key, "gpt-test", "").is(200)
	equal(t, "the key in use", v.provider.Last().Key, providerKeyMark+"-spare")
	equal(t, "the audit log has it", strings.Contains(v.cli("audit"), "rate_limited"), true)
}

func TestSpikePausesItsLicense(t *testing.T) {
	t.Parallel()
	v := startVault(t, "--spike-floor", "0.40")
	fingerprint := v.addKey("openai")
	g, lic := v.front("budget 0.60 total"), issue()
	g.chat(lic.key, "gpt-test", "").is(200)
	v.settled()
	equal(t, "paused by first use", v.key().Paused, false)
	v.provider.SetUsage(llmtest.Usage{Input: 10, Output: 1000})
	g.chat(lic.key, "dear", "").is(200)
	eventually(t, "the license is paused", func() bool { return v.log.has("a license is paused") })
	g.chat(lic.key, "gpt-test", `,"max_tokens":9`).is(503).says("paused after a sudden rise")
	g.chat(issue().key, "gpt-test", "").is(200)
	g.prints([]string{"status"}, "is paused for the license "+lic.id)
	g.reports([]string{"show", lic.id}, "the vault has paused this license")
	v.cli("key", "resume", fingerprint)
	v.cli("key", "resume", fingerprint)
	g.chat(lic.key, "gpt-test", `,"max_tokens":1000`).is(200)

	g.chat(lic.key, "dear", `,"max_tokens":1000`).is(402)
	log := v.cli("audit")
	for _, want := range []string{"far above its average", "budget_warning", "budget_exhausted"} {
		equal(t, "the audit log has "+want, strings.Contains(log, want), true)
	}
	equal(t, "entries for one pause that ended", strings.Count(log, "key_resumed"), 1)
}

func TestAnomalyRulesCanBeTurnedOff(t *testing.T) {
	t.Parallel()
	v := startVault(t, "--max-requests-per-minute", "0", "--spike-factor", "0", "--spike-floor", "0",
		"--alert-unknown-key=false", "--alert-after-exhaustion=false")
	v.addKey("openai")
	g, lic := v.front("plan broke {\nbudget 0 total\n}"), issue()
	for range 110 {
		g.chat(lic.key, "gpt-test", "").is(200)
	}
	g.chat(issue("broke").key, "gpt-test", "").is(402)
	_, _, err := v.try("", "key", "revoke", "0123456789abcdef")
	equal(t, "an unknown key id fails", err != nil, true)
	equal(t, "anomalies", strings.Count(v.cli("audit"), "anomaly"), 0)
}

func TestAlteredAuditLogIsReported(t *testing.T) {
	t.Parallel()
	v := startVault(t)
	v.terminate()
	(&gateway{t: t, dir: v.dir}).edit("audit.log", "100.00", "900.00")
	stdout, stderr, err := v.try("", "audit")
	if err == nil || !strings.Contains(stdout, "sponsor_created") || !strings.Contains(stdout, "INCOMPLETE") || !strings.Contains(stderr, "2") {
		t.Errorf("got %v\n%s%s", err, stdout, stderr)
	}
}

func TestKeyFilesKeepTheirOrder(t *testing.T) {
	t.Parallel()
	v := startVault(t)
	v.terminate()
	owner := "sponsor=" + v.sponsor + ",provider=openai,"
	// With no key to send, neither of these could reach a provider.
	v.fails("base-url is empty", "", "key", "add", "--sponsor", v.sponsor, "--provider", "openai", "--base-url", "")
	v.fails("base-url is empty", "", append(v.serveArgs(), "--key-file", owner+"base-url=,file=missing")...)
	v.fails("starts with a dash", "", "key", "add", "-"+providerKeyMark)
	for _, name := range []string{"c", "a", "d", "b", "f", "e"} {
		v.provider.Accept(providerKeyMark + name)
		check(t, os.WriteFile(filepath.Join(v.dir, "..", name), []byte(providerKeyMark+name), 0o600))
		v.flags = append(v.flags, "--key-file", owner+"base-url="+v.provider.URL+",file="+name)
	}
	v.run()
	equal(t, "the first key", v.key().ID, keyring.Fingerprint([]byte(providerKeyMark+"c")))
	equal(t, "its state", v.key().State, "valid")
	equal(t, "a key in the output", v.log.has(providerKeyMark), false)
}
