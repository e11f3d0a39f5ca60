package bridge

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/BurntSushi/toml"

	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
)

const (
	defaultGrace = 86400
	maxGrace     = 100 * 365 * 86400
)

// A File is bridge.toml, with its defaults filled in.
type File struct {
	Port     int64                  `toml:"port"`
	Bind     string                 `toml:"bind"`
	Token    string                 `toml:"bearer_token"`
	Rate     int64                  `toml:"rate_limit_rps"`
	Profiles map[string]FileProfile `toml:"profiles"`

	// Gatewarden has none of the rest.
	DataDir string `toml:"data_dir"`
	Admin   string `toml:"admin"`
}

// A FileProfile is one [profiles.<id>] table.
type FileProfile struct {
	Account      string   `toml:"account_id"`
	PublicKey    string   `toml:"public_key_hex"`
	Required     []string `toml:"required_entitlements"`
	GraceSeconds int64    `toml:"offline_grace_secs"`

	// These three are accepted and have no effect.
	CacheNamespace   string `toml:"cache_namespace"`
	UserAgentProduct string `toml:"user_agent_product"`
	FeatureName      string `toml:"feature_name"`

	// Gatewarden has none of the rest.
	URL     string `toml:"url"`
	APIURL  string `toml:"api_url"`
	Product string `toml:"product"`
	Token   string `toml:"token"`
	Meter   string `toml:"meter"`
}

// ParseFile reads bridge.toml. Its errors quote no value, since some are secret.
func ParseFile(raw []byte) (*File, error) {
	f := &File{Port: 4760, Bind: "127.0.0.1", Rate: DefaultRate}
	text := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(textenc.Decode(raw))
	for i, line := range strings.Split(text, "\n") {
		if !utf8.ValidString(line) {
			return nil, fmt.Errorf("line %d is in another encoding; save the file as UTF-8", i+1)
		}
	}
	meta, err := toml.Decode(textenc.Trim("#" + text)[1:], f) // the mark keeps the first lines, and so the numbering
	if syntax, ok := errors.AsType[toml.ParseError](err); ok {
		return nil, fmt.Errorf("line %d, column %d is not valid TOML; text needs plain quotes, and a key may be given once",
			syntax.Position.Line, syntax.Position.Col)
	} else if err != nil {
		return nil, err // it names a key and two types
	}
	// A misspelled bearer_token or required_entitlements would let everyone in.
	if unknown := meta.Undecoded(); len(unknown) > 0 {
		return nil, fmt.Errorf("%s is not a setting; check its spelling, and that the bridge's own settings come before the first profile", unknown[0])
	}
	if err := cmp.Or(checkKeys(meta), f.check(meta)); err != nil {
		return nil, err
	}
	for _, id := range slices.Sorted(maps.Keys(f.Profiles)) {
		p := f.Profiles[id]
		if err := p.complete(id, meta); err != nil {
			return nil, fmt.Errorf("%s: %w", toml.Key{"profiles", id}, err)
		}
		f.Profiles[id] = p
	}
	return f, nil
}

// checkKeys refuses what the decoder would match without regard to case.
func checkKeys(meta toml.MetaData) error {
	for _, key := range meta.Keys() {
		for i, part := range key {
			if i != 1 && part != strings.ToLower(part) { // the second part is a profile's id
				return fmt.Errorf("%s is not a setting; write it in lower case", key)
			}
		}
	}
	return nil
}

func (f *File) check(meta toml.MetaData) error {
	if err := CheckRate(f.Rate); err != nil {
		return fmt.Errorf("rate_limit_rps: %w", err)
	}
	switch {
	case f.Port < 0 || f.Port > 65535:
		return errors.New("port: want a number from 0 to 65535")
	case f.Bind == "":
		return errors.New(`bind is empty; give an address, such as "127.0.0.1"`)
	case f.Token == "" && meta.IsDefined("bearer_token"):
		return errors.New("bearer_token is empty; give it a value, or remove the line to ask for no token")
	case len(f.Profiles) == 0:
		return errors.New("there is no profile; add a [profiles.<id>] table with account_id and public_key_hex")
	}
	return nil
}

func (p *FileProfile) complete(id string, meta toml.MetaData) error {
	if !meta.IsDefined("profiles", id, "offline_grace_secs") {
		p.GraceSeconds = defaultGrace
	}
	for _, name := range []string{"url", "api_url", "product"} {
		if value := map[string]string{"url": p.URL, "api_url": p.APIURL, "product": p.Product}[name]; value == "" && meta.IsDefined("profiles", id, name) {
			return fmt.Errorf("%s is empty; give it a value, or remove the line", name)
		}
	}
	key, err := hex.DecodeString(p.PublicKey)
	switch {
	case p.Account == "":
		return errors.New("account_id is required: the Keygen account's UUID or slug")
	case err != nil || len(key) != 32:
		return errors.New("public_key_hex: want the account's Ed25519 key as 64 hex characters")
	case p.GraceSeconds < 0 || p.GraceSeconds > maxGrace:
		return fmt.Errorf("offline_grace_secs: want from 0 to %d", int64(maxGrace))
	case p.URL != "" && p.APIURL != "":
		return errors.New("url and api_url are one setting; keep one")
	}
	p.URL, p.APIURL = cmp.Or(p.URL, p.APIURL), ""
	p.Product = cmp.Or(p.Product, "any")
	return nil
}
