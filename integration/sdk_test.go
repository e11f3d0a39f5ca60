package integration

import (
	"encoding/json"
	"flag"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/usd"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm/llmtest"
)

var sdkProgram = flag.String("sdk", "", "the `program` built from sdk/, without which TestOfficialClients is left out")

// An sdkCall is one way to call an API with its official client.
type sdkCall struct {
	api, model   string
	stream, loop bool
}

func (c sdkCall) String() string { return fmt.Sprintf("%s,stream=%t,loop=%t", c.api, c.stream, c.loop) }

func sdkCalls() []sdkCall {
	calls := []sdkCall{{api: "embeddings", model: "embed-test"}}
	for _, c := range [][2]string{{"chat", "gpt-test"}, {"responses", "gpt-test"}, {"messages", "claude-test"}, {"gemini", "gemini-test"}} {
		for _, stream := range []bool{false, true} {
			calls = append(calls, sdkCall{c[0], c[1], stream, false}, sdkCall{c[0], c[1], stream, true})
		}
	}
	return calls
}

// An sdkOutcome is what the program in sdk/ prints.
type sdkOutcome struct {
	Text, Error string
	Input       int64
	Status      int
	Received    []string
}

func (c sdkCall) run(t *testing.T, baseURL, key string) sdkOutcome {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), *sdkProgram,
		"-api", c.api, "-model", c.model, fmt.Sprint("-stream=", c.stream), fmt.Sprint("-loop=", c.loop), "-base-url", baseURL)
	return runClient[sdkOutcome](t, cmd, key)
}

// runClient runs a program that uses official clients, and reads the JSON that it prints.
func runClient[Output any](t *testing.T, cmd *exec.Cmd, key string, env ...string) (out Output) {
	t.Helper()
	var stderr strings.Builder
	// The clients would pick up a developer's own keys and proxies from the environment.
	cmd.Env, cmd.Stderr = append([]string{"LICENSE_KEY=" + key, "HOME=" + t.TempDir()}, env...), &stderr
	stdout, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v\n%s", err, &stderr)
	}
	check(t, json.Unmarshal(stdout, &out))
	return out
}

// To run this test: go test ./integration/clients
func TestOfficialClients(t *testing.T) {
	t.Parallel()
	v := startVault(t)
	v.addAllKeys()
	v.provider.Accept(directKey)
	v.provider.Set(llmtest.Behavior{CallTool: "weather"})
	v.provider.SetUsage(llmtest.Usage{Input: 10, CacheRead: 1000, Output: 20, Reasoning: 30})
	g := v.front("budget 5 total\nplan broke {\nbudget 0 month\n}\nplan barred {\nrate 0 1d\n}\nusage_endpoint /usage")

	var attempts atomic.Int64
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: g.address})
	counter := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		attempts.Add(1)
		proxy.ServeHTTP(w, r)
	}))
	defer counter.Close()

	var total usd.Amount
	for _, c := range sdkCalls() {
		t.Run(c.String(), func(t *testing.T) {
			lic := issue()
			direct := c.run(t, v.provider.URL, directKey)
			out := c.run(t, "http://"+g.address, lic.key)
			equal(t, "what the client received", strings.Join(out.Received, "\n"), strings.Join(direct.Received, "\n"))
			equal(t, "the client's error", out.Error, "")
			cost := must(usd.Parse("0.00108")) // 10 at $3, 1000 at $0.30 and 50 at $15 a million
			if c.api == "embeddings" {
				cost = must(usd.Parse("0.00003"))
				equal(t, "input tokens", out.Input, 10)
			} else {
				equal(t, "the reply", out.Text, "Hello there")
			}
			if c.loop {
				cost *= 2
				equal(t, "the tool's result is sent", strings.Contains(string(v.provider.Last().Body), "Snow in Oslo"), true)
			}
			total += cost
			equal(t, "the sponsor's spend", v.settled(), total.String())
			if got, want := g.get("/usage", lic.key).body, `"limit":5.00,"used":`+cost.String()+`,"held":0.00`; !strings.Contains(got, want) {
				t.Errorf("usage: got %s, want %s", got, want)
			}
			last := v.provider.Last()
			equal(t, "the provider saw the license", strings.Contains(fmt.Sprint(last.Target, last.Header), lic.key), false)

			if c.loop {
				return
			}
			calls := v.provider.Calls()
			for _, denial := range []struct {
				key, code string
				status    int
			}{
				{issue("broke").key, "BUDGET_EXHAUSTED", 402},
				{issue("barred").key, "RATE_LIMITED", 429}, // a status that clients retry unless told not to
				{"not-a-license", "INVALID_LICENSE", 403},
			} {
				attempts.Store(0)
				out := c.run(t, counter.URL, denial.key)
				if out.Status != denial.status || !strings.Contains(out.Error, denial.code) {
					t.Errorf("got %d %s, want %d %s", out.Status, out.Error, denial.status, denial.code)
				}
				equal(t, "attempts at "+denial.code, attempts.Load(), 1)
			}
			equal(t, "calls at the provider after denials", v.provider.Calls(), calls)
		})
	}
}
