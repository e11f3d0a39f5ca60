package sidecar

import (
	"crypto/ed25519"
	"encoding/hex"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"
)

const secret = "sk-secret"

var root = hex.EncodeToString(ed25519.NewKeyFromSeed(make([]byte, 32)).Public().(ed25519.PublicKey))

// read takes flags, NAME=value variables, and a file as "<name>\n<text>". The
// required variables are set, unless "-NAME" removes one.
func read(t *testing.T, inputs ...string) (*Settings, error) {
	t.Helper()
	env := map[string]string{"VAC_ROOT_PUBLIC_KEY": root, "VAC_API_KEY": secret}
	var args []string
	for _, input := range inputs {
		switch {
		case strings.HasPrefix(input, "--"):
			args = append(args, input)
		case strings.HasPrefix(input, "-"):
			delete(env, input[1:])
		case strings.HasPrefix(input, "VAC_"):
			name, text, _ := strings.Cut(input, "=")
			env[name] = text
		default:
			name, text, _ := strings.Cut(input, "\n")
			path := filepath.Join(t.TempDir(), name)
			if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
				t.Fatal(err)
			}
			args = append(args, "--config-file", path)
		}
	}
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	AddFlags(flags)
	if err := flags.Parse(args); err != nil {
		t.Fatal(err)
	}
	return Read(flags, func(name string) (string, bool) { text, ok := env[name]; return text, ok })
}

func TestDefaults(t *testing.T) {
	s, err := read(t)
	if err != nil {
		t.Fatal(err)
	}
	want := &Settings{
		RootPublicKey: root, APIKey: secret, Upstream: s.Upstream, Listen: "127.0.0.1:3000", LogLevel: "INFO",
		RateLimit: 100, RateWindow: time.Minute, ReceiptRotation: 5 * time.Minute,
	}
	if !reflect.DeepEqual(s, want) || s.Upstream.String() != "http://localhost:8080" {
		t.Errorf("got %+v", s)
	}
}

var files = []string{
	"a.toml\n\ufeff[sidecar]\r\napi_key = '007'\r\nrate_limit_max_requests = 1\r\nrate_limit_window_secs = 1\r\nreplay_cache_ttl_secs = 1\r\n" +
		"replay_cache_enabled = true\r\npolicy = ['a, b', 'c']\r\ncontrol_plane_unauthenticated = true\r\n[logging]\r\nlevel = 'trace'\r\n[revocation]\r\nrate = 0.1\r\n",
	"a.YML\nsidecar:\n  api_key: 007\n  rate_limit_max_requests: 1\n  rate_limit_window_secs: 1\n  replay_cache_ttl_secs: 1\n" +
		"  replay_cache_enabled: true\n  policy:\n  - a, b\n  - c\n  control_plane_unauthenticated: true\nlogging:\n  level: trace\nrevocation:\n",
}

func TestPrecedence(t *testing.T) {
	for _, file := range files {
		s, err := read(t, file, "-VAC_API_KEY", "VAC_RATE_LIMIT_WINDOW_SECS=2", "VAC_RATE_LIMIT_MAX_REQUESTS=2", "--rate-limit-max-requests=100")
		if err != nil {
			t.Fatal(err)
		}
		want := &Settings{
			RootPublicKey: root, APIKey: "007", Upstream: s.Upstream, Listen: s.Listen, LogLevel: "DEBUG", Policies: []string{"a, b", "c"},
			RateLimit: 100, RateWindow: 2 * time.Second, ReplayTTL: time.Second, ReceiptRotation: 5 * time.Minute,
			ControlPlane: &ControlPlane{URL: "http://localhost:8081", Interval: time.Minute, Unauthenticated: true},
		}
		if !reflect.DeepEqual(s, want) {
			t.Errorf("%.5s: got %+v", file, s)
		}
		s, err = read(t, file, "--policy=d, e", "--policy=f", "--control-plane-unauthenticated=false")
		if err != nil || !reflect.DeepEqual(s.Policies, []string{"d, e", "f"}) || s.ControlPlane != nil {
			t.Errorf("%.5s under flags: got %+v, %v", file, s, err)
		}
	}
}

func TestRefusals(t *testing.T) {
	const toml, yaml = "a.toml\n[sidecar]\n", "a.yaml\nsidecar:\n  "
	for _, c := range [][2]string{
		{"-VAC_API_KEY", "api_key is required"},
		{"-VAC_ROOT_PUBLIC_KEY", "root_public_key is required"},
		{"VAC_ROOT_PUBLIC_KEY=" + secret, "VAC_ROOT_PUBLIC_KEY: "},
		{"VAC_API_KEY=" + secret + "\nX: y", "VAC_API_KEY: want one line"},
		{"VAC_POLICY=", "VAC_POLICY: it is empty"},
		{"VAC_RATE_LIMIT_WINDOW_SECS=1m", "VAC_RATE_LIMIT_WINDOW_SECS: want a whole number"},
		{"--rate-limit-max-requests=0", "--rate-limit-max-requests: want a whole number"},
		{"--replay-cache-ttl-secs=99999999999", "want a whole number"},
		{"VAC_REPLAY_CACHE_ENABLED=maybe", "want true or false"},
		{"--log-level=loud", "want trace"},
		{"--upstream-url=https://u:" + secret + "@api.test", "no user name"},
		{"--upstream-url=https://api.test/a/../b", "want an http"},
		{"--upstream-url=api.test:80", "want an http"},
		{"--control-plane-url=https://control.test", "needs both"},
		{"--control-plane-token=" + secret, "needs both"},
		{"--control-plane-public-key=" + root, "needs both"},
		{"--heartbeat-interval-secs=5", "needs both"},
		{toml + "polcy = 'a'", `no setting "polcy"`},
		{toml + "policy = 'caf\xe9'", "save it as UTF-8"},
		{yaml + "policy: []", "is empty"},
		{toml + "policy = []", "is empty"},
		{toml + "listen = ['a', 'b']", "not a list"},
		{toml + "rate_limit_window_secs = 1.5", "whole number"},
		{toml + "api_key = " + secret, "line 2"},
		{"a.toml\npolicy = 'a'", "in the table sidecar"},
		{"a.yaml\npolicy: " + secret, "line 1"},
		{yaml + "policy:", "is empty"},
		{yaml + "policy: a\n  policy: b", "line 3"},
		{yaml + "policy: a\n---\nsidecar:\n  policy: b", "second YAML document"},
		{yaml + "api_key: *" + secret, "YAML"},
	} {
		if _, err := read(t, c[0]); err == nil || !strings.Contains(err.Error(), c[1]) || strings.Contains(err.Error(), secret) {
			t.Errorf("%q: got %v, want %q and no secret", c[0], err, c[1])
		}
	}
}

func FuzzParseFile(f *testing.F) {
	for _, file := range files {
		name, text, _ := strings.Cut(file, "\n")
		f.Add(name, []byte(text))
	}
	f.Fuzz(func(t *testing.T, name string, raw []byte) {
		values, _ := parseFile(name, raw)
		for key, v := range values {
			if len(v.texts) == 0 || v.origin == "" {
				t.Errorf("%s would pass for a default", key)
			}
		}
	})
}
