package vault

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/vaultapi"
	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/util/usd"
	"github.com/tollgate-gateway/tollgate/internal/vault/books"
	"github.com/tollgate-gateway/tollgate/internal/vault/keyring"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
)

// AdminArgs are the arguments of a command. They travel in a header, so that the
// body can be a key that no JSON decoder copies.
type AdminArgs struct {
	// ID is a key's fingerprint, or a sponsor's id or name.
	ID       string       `json:"id,omitempty"`
	Name     string       `json:"name,omitempty"`
	Amount   usd.Amount   `json:"amount,omitempty"`
	Provider llm.Provider `json:"provider,omitempty"`
	BaseURL  string       `json:"base_url,omitempty"`
	Rule     Rule         `json:"rule,omitzero"`

	body io.Reader
}

const argsHeader = "Tollgate-Order"

func adminHandler[Result any](do func(context.Context, AdminArgs) (Result, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var result Result
		o := AdminArgs{body: r.Body}
		err := json.Unmarshal([]byte(r.Header.Get(argsHeader)), &o)
		if err == nil {
			result, err = do(r.Context(), o)
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		_ = json.NewEncoder(w).Encode(result) // fails only if the command has disconnected
	}
}

func (v *Vault) adminRoutes() http.Handler {
	type sponsor = books.Sponsor
	b, mux := v.books, http.NewServeMux()
	for path, handler := range map[string]http.Handler{
		"sponsor/create": adminHandler(v.createSponsor),
		"sponsor/fund":   v.sponsorHandler(func(ctx context.Context, o AdminArgs) (sponsor, error) { return b.Fund(ctx, o.ID, o.Amount) }),
		"sponsor/show":   v.sponsorHandler(func(ctx context.Context, o AdminArgs) (sponsor, error) { return b.Show(ctx, o.ID) }),
		"sponsor/pause":  v.sponsorHandler(func(ctx context.Context, o AdminArgs) (sponsor, error) { return b.SetPaused(ctx, o.ID, true) }),
		"sponsor/resume": v.sponsorHandler(func(ctx context.Context, o AdminArgs) (sponsor, error) { return b.SetPaused(ctx, o.ID, false) }),
		"sponsor/list":   adminHandler(v.listSponsors),
		"rule/set":       adminHandler(v.setRule),
		"rule/list":      adminHandler(v.listRules),
		"status":         adminHandler(v.status),
		"key/add":        adminHandler(v.addKey),
		"key/list":       adminHandler(func(context.Context, AdminArgs) ([]keyring.Info, error) { return v.ring.List(), nil }),
		"key/probe":      v.keyHandler(func(ctx context.Context, id string) error { _, err := v.ring.Probe(ctx, id); return err }),
		"key/revoke":     v.keyHandler(v.revokeKey),
		"key/resume":     v.keyHandler(v.resumeKey),
	} {
		mux.Handle("POST /"+path, handler)
	}
	return mux
}

// sponsorHandler acts on one sponsor, and replies with its new state.
func (v *Vault) sponsorHandler(do func(context.Context, AdminArgs) (books.Sponsor, error)) http.Handler {
	return adminHandler(func(ctx context.Context, o AdminArgs) (s books.Sponsor, err error) {
		if o.ID, err = v.books.Resolve(o.ID); err == nil {
			s, err = do(ctx, o)
		}
		return v.withKeyState(s), err
	})
}

func (v *Vault) createSponsor(ctx context.Context, o AdminArgs) (books.Sponsor, error) {
	s, err := v.books.Create(ctx, o.Name)
	return v.withKeyState(s), err
}

func (v *Vault) listSponsors(ctx context.Context, _ AdminArgs) ([]books.Sponsor, error) {
	all, err := v.books.List(ctx)
	for i, s := range all {
		all[i] = v.withKeyState(s)
	}
	return all, err
}

func (v *Vault) addKey(ctx context.Context, o AdminArgs) (keyring.Info, error) {
	secret, err := ReadKey(o.body)
	if err != nil {
		return keyring.Info{}, err
	}
	return v.AddKey(ctx, o.ID, o.Provider, o.BaseURL, secret)
}

// Fingerprint matches what a key is shown as.
var Fingerprint = regexp.MustCompile(`^[0-9a-f]{16}$`)

// keyHandler acts on one key, and replies with its new state.
func (v *Vault) keyHandler(do func(ctx context.Context, id string) error) http.Handler {
	return adminHandler(func(ctx context.Context, o AdminArgs) (keyring.Info, error) {
		err := do(ctx, o.ID)
		if errors.Is(err, keyring.ErrUnknownKey) && v.config.Rules.UnknownKey {
			v.auditLog.alert(audit.Entry{Kind: audit.Anomaly, Key: Fingerprint.FindString(o.ID), Detail: "a command named an unknown key id"})
		}
		for _, info := range v.ring.List() {
			if info.ID == o.ID {
				return info, err
			}
		}
		return keyring.Info{}, err
	})
}

// CallAdmin runs a command, such as "sponsor/fund", on the vault that serves dir.
func CallAdmin[Result any](ctx context.Context, dir, command string, args AdminArgs, key []byte) (result Result, err error) {
	transport := vaultapi.Transport(filepath.Join(dir, AdminSocket))
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://vault/"+command, bytes.NewReader(key))
	if err != nil {
		return result, err
	}
	text, _ := json.Marshal(args) // plain types
	req.Header.Set(argsHeader, string(text))
	resp, err := (&http.Client{Transport: transport, Timeout: 2 * time.Minute}).Do(req)
	switch dial, _ := errors.AsType[*net.OpError](err); {
	case errors.Is(err, fs.ErrPermission):
		return result, fmt.Errorf("the vault in %s is another user's; run this as that user", dir)
	case dial != nil && dial.Op == "dial":
		return result, fmt.Errorf("no vault is running on %s; start `tollgate-vault serve`, or check --dir", dir)
	case err != nil:
		return result, fmt.Errorf("the vault did not answer: %w", err)
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		reason, _ := io.ReadAll(io.LimitReader(resp.Body, 4<<10))
		return result, errors.New(strings.TrimSpace(string(reason)))
	}
	err = json.NewDecoder(resp.Body).Decode(&result)
	return result, err
}
