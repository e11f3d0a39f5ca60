// Package sidecar reads the settings of `license sidecar` from flags, VAC_*
// variables and a TOML or YAML file, in that order of precedence. Its errors
// name a setting and where it came from, and never quote a value. Start with
// [AddFlags] and [Read].
package sidecar

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keyfile"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
)

// Settings are a sidecar's checked settings, with the defaults filled in.
type Settings struct {
	// RootPublicKey is a key, or the path of one.
	RootPublicKey string
	APIKey        string
	// Upstream has no final slash, and a path that needs no escapes.
	Upstream *url.URL

	Listen, DataDir, AdaptersDir string
	// LogLevel is DEBUG, INFO, WARN or ERROR.
	LogLevel string
	Policies []string

	RateLimit                   int64
	RateWindow, ReceiptRotation time.Duration
	// ReplayTTL is 0 if there is no replay cache.
	ReplayTTL time.Duration
	// ControlPlane is nil if there is none.
	ControlPlane *ControlPlane
}

// A ControlPlane has a token and a public key, or is Unauthenticated.
type ControlPlane struct {
	URL, Token, PublicKey string
	Interval              time.Duration
	Unauthenticated       bool
}

// An option has one name in a file, and a flag and a variable made from it.
type option struct{ key, fallback, help string }

const (
	policyKey  = "policy"
	optInKey   = "control_plane_unauthenticated"
	configFlag = "config-file"
)

var options = []option{
	{"root_public_key", "", "the `key` that signs tokens, as 64 hex digits, ed25519/<hex>, secp256r1/<hex> or a key file; required"},
	{"api_key", "", "the upstream's `key`; required, and safer in VAC_API_KEY, as other users can see flags"},
	{"upstream_url", "http://localhost:8080", "the API's base `URL`"},
	{"listen", "127.0.0.1:3000", "the `address` to listen on; :3000 is every interface"},
	{policyKey, "", "a Datalog `policy`; repeatable, and the first match decides; default \"allow if true\""},
	{"data_dir", "", "the `directory` for state; default license-sidecar in Caddy's data directory"},
	{"adapters_dir", "", "a `directory` of WASM adapters"},
	{"log_level", "info", "the `level`: trace, debug, info, warn or error"},
	{"session_key_rotation_interval_secs", "300", "`seconds` between receipt keys"},
	{"rate_limit_max_requests", "100", "the `number` of requests that each license may make in a window"},
	{"rate_limit_window_secs", "60", "the window, in `seconds`"},
	{"replay_cache_enabled", "false", "`true` turns the replay cache on"},
	{"replay_cache_ttl_secs", "300", "`seconds` for which the replay cache remembers"},
	{"control_plane_url", "http://localhost:8081", "the control plane's base `URL`, used if any control plane setting is given"},
	{"control_plane_token", "", "this gateway's `token` for the control plane"},
	{"control_plane_public_key", "", "the `key` that signs the control plane's answers"},
	{optInKey, "false", "trust a control plane that does not sign its answers"},
	{"heartbeat_interval_secs", "60", "`seconds` between heartbeats"},
}

func flagName(key string) string { return strings.ReplaceAll(key, "_", "-") }

func variableName(key string) string { return "VAC_" + strings.ToUpper(key) }

// AddFlags defines the flags that [Read] looks at.
func AddFlags(flags *pflag.FlagSet) {
	flags.String(configFlag, "", "a TOML or YAML `file` of settings")
	for _, o := range options {
		switch o.key {
		case policyKey:
			flags.StringArray(o.key, nil, o.help)
		case optInKey:
			flags.Bool(flagName(o.key), false, o.help)
		default:
			flags.String(flagName(o.key), o.fallback, o.help)
		}
	}
}

// Read takes each setting from parsed flags, from lookupEnv, and from the file
// that --config-file names.
func Read(flags *pflag.FlagSet, lookupEnv func(string) (string, bool)) (*Settings, error) {
	r := reader{values: map[string]value{}}
	if f := flags.Lookup(configFlag); f.Changed {
		var err error
		if r.values, err = readFile(f.Value.String()); err != nil {
			return nil, fmt.Errorf("--%s: %w", configFlag, err)
		}
	}
	for _, o := range options {
		f := flags.Lookup(flagName(o.key))
		if list, ok := f.Value.(pflag.SliceValue); ok && f.Changed {
			r.values[o.key] = value{list.GetSlice(), "--" + f.Name}
		} else if f.Changed {
			r.values[o.key] = value{[]string{f.Value.String()}, "--" + f.Name}
		} else if text, ok := lookupEnv(variableName(o.key)); ok {
			r.values[o.key] = value{[]string{text}, variableName(o.key)}
		} else if !r.given(o.key) {
			r.values[o.key] = value{texts: []string{o.fallback}}
		}
	}
	s := r.settings()
	if r.err != nil {
		return nil, r.err
	}
	return s, nil
}

// A value is a setting as it was written. A default has no origin.
type value struct {
	texts  []string
	origin string
}

// A reader turns values into settings, and keeps the first fault.
type reader struct {
	values map[string]value
	err    error
}

func (r *reader) settings() *Settings {
	s := &Settings{
		RootPublicKey:   r.publicKey(r.required("root_public_key")),
		APIKey:          r.secret(r.required("api_key")),
		Upstream:        r.baseURL("upstream_url"),
		Listen:          r.text("listen"),
		DataDir:         r.text("data_dir"),
		AdaptersDir:     r.text("adapters_dir"),
		LogLevel:        r.level("log_level"),
		Policies:        r.list(policyKey),
		RateLimit:       r.number("rate_limit_max_requests", 1<<32-1),
		RateWindow:      r.seconds("rate_limit_window_secs"),
		ReceiptRotation: r.seconds("session_key_rotation_interval_secs"),
		ControlPlane:    r.controlPlane(),
	}
	if ttl := r.seconds("replay_cache_ttl_secs"); r.boolean("replay_cache_enabled") {
		s.ReplayTTL = ttl
	}
	return s
}

func (r *reader) controlPlane() *ControlPlane {
	c := &ControlPlane{
		URL:             r.baseURL("control_plane_url").String(),
		Token:           r.secret("control_plane_token"),
		PublicKey:       r.publicKey("control_plane_public_key"),
		Interval:        r.seconds("heartbeat_interval_secs"),
		Unauthenticated: r.boolean(optInKey),
	}
	switch {
	case c.Unauthenticated, c.Token != "" && c.PublicKey != "":
		return c
	case c.Token != "", c.PublicKey != "", r.given("control_plane_url"), r.given("heartbeat_interval_secs"):
		r.fail(errors.New("a control plane needs both --control-plane-token and --control-plane-public-key; " +
			"for one that has neither, and whose answers anyone on the way can fake, give --control-plane-unauthenticated"))
	}
	return nil
}

func (r *reader) given(key string) bool { return r.values[key].origin != "" }

func (r *reader) fail(err error) {
	if r.err == nil {
		r.err = err
	}
}

func (r *reader) refuse(key, why string) {
	r.fail(fmt.Errorf("%s: %s", r.values[key].origin, why))
}

// required returns key.
func (r *reader) required(key string) string {
	if !r.given(key) {
		r.fail(fmt.Errorf("%s is required; give --%s, set %s, or put it in the file's sidecar table", key, flagName(key), variableName(key)))
	}
	return key
}

// text refuses an empty value, which is how an unset shell variable arrives.
func (r *reader) text(key string) string {
	texts := r.values[key].texts
	if len(texts) != 1 {
		r.refuse(key, "want one value, not a list")
		return ""
	}
	return r.nonEmpty(key, texts[0])
}

func (r *reader) list(key string) (texts []string) {
	if !r.given(key) {
		return nil
	}
	for _, text := range r.values[key].texts {
		texts = append(texts, r.nonEmpty(key, text))
	}
	return texts
}

func (r *reader) nonEmpty(key, text string) string {
	text = textenc.Trim(text)
	if text == "" && r.given(key) {
		r.refuse(key, "it is empty; give it a value or leave it out")
	}
	return text
}

const maxSeconds = 31 * 24 * 60 * 60

func (r *reader) number(key string, most int64) int64 {
	n, err := strconv.ParseInt(r.text(key), 10, 64)
	if err != nil || n < 1 || n > most {
		r.refuse(key, fmt.Sprintf("want a whole number from 1 to %d", most))
	}
	return n
}

func (r *reader) seconds(key string) time.Duration {
	return time.Duration(r.number(key, maxSeconds)) * time.Second
}

func (r *reader) boolean(key string) bool {
	on, err := strconv.ParseBool(r.text(key))
	if err != nil {
		r.refuse(key, "want true or false")
	}
	return on
}

func (r *reader) level(key string) string {
	switch level := strings.ToUpper(r.text(key)); level {
	case "TRACE":
		return "DEBUG"
	case "DEBUG", "INFO", "WARN", "ERROR":
		return level
	}
	r.refuse(key, "want trace, debug, info, warn or error")
	return ""
}

// secret reads text that goes in a header.
func (r *reader) secret(key string) string {
	text := r.text(key)
	if len(text) > 8192 || strings.ContainsFunc(text, func(c rune) bool { return c < ' ' || c > '~' }) {
		r.refuse(key, "want one line of up to 8192 printable ASCII characters")
	}
	return text
}

func (r *reader) publicKey(key string) string {
	text := r.text(key)
	if text == "" {
		return ""
	}
	if _, err := keyfile.Public(text); err != nil {
		r.refuse(key, err.Error())
	}
	return text
}

var plainPath = regexp.MustCompile(`^(/[A-Za-z0-9_~-][A-Za-z0-9_~.-]*)*$`)

func (r *reader) baseURL(key string) *url.URL {
	text := strings.TrimRight(r.text(key), "/")
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" ||
		strings.ContainsAny(text, "@?#{}") || !plainPath.MatchString(u.EscapedPath()) {
		r.refuse(key, "want an http or https URL such as https://api.example.com/v1, with no user name, query or escapes")
		return new(url.URL)
	}
	return u
}
