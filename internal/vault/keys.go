package vault

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"sync"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/util/atomicfile"
	"github.com/tollgate-gateway/tollgate/internal/vault/keyring"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
)

// tombstonePath names an empty file that keeps a revoked key from being loaded again.
func (v *Vault) tombstonePath(fingerprint string) string {
	return filepath.Join(v.config.Dir, "revoked-"+fingerprint)
}

// AddKey registers and probes a sponsor's key, also one that was revoked, and wipes secret.
func (v *Vault) AddKey(ctx context.Context, sponsor string, provider llm.Provider, baseURL string, secret []byte) (keyring.Info, error) {
	defer clear(secret)
	sponsor, err := v.books.Resolve(sponsor)
	if err != nil {
		return keyring.Info{}, err
	}
	info, err := v.ring.Add(ctx, sponsor, provider, baseURL, secret)
	if err != nil {
		return info, err
	}
	if err := os.Remove(v.tombstonePath(info.ID)); !errors.Is(err, fs.ErrNotExist) {
		return info, err
	}
	return info, nil
}

// LoadKey registers a key at the start, unless it was revoked, and wipes secret.
// [Vault.ProbeKeys] follows.
func (v *Vault) LoadKey(ctx context.Context, sponsor string, provider llm.Provider, baseURL string, secret []byte) error {
	defer clear(secret)
	id := keyring.Fingerprint(secret)
	if _, err := os.Lstat(v.tombstonePath(id)); !errors.Is(err, fs.ErrNotExist) {
		v.config.Log.Warn("a key file holds a revoked key, which is left out; `key add` takes it back", zap.String("key", id))
		return err
	}
	sponsor, err := v.resolveOrCreate(ctx, sponsor)
	if err != nil {
		return err
	}
	_, err = v.ring.Register(sponsor, provider, baseURL, secret)
	return err
}

// plainName is too short for a sponsor's id, and for a key that was put in its place.
var plainName = regexp.MustCompile(`^\pL[\pL\pN _.-]{0,29}$`)

// resolveOrCreate lets the first start name a sponsor, which no command can create before it.
func (v *Vault) resolveOrCreate(ctx context.Context, sponsor string) (id string, err error) {
	if id, err = v.books.Resolve(sponsor); err == nil || !plainName.MatchString(sponsor) {
		return id, err
	}
	s, err := v.books.Create(ctx, sponsor)
	if err == nil {
		v.config.Log.Warn("a key file names a new sponsor, which has no funds until `sponsor fund`", zap.String("sponsor", s.ID), zap.String("name", s.Name))
	}
	return s.ID, err
}

// ProbeKeys probes all keys at once.
func (v *Vault) ProbeKeys(ctx context.Context) {
	var probes sync.WaitGroup
	for _, k := range v.ring.List() {
		probes.Go(func() { _, _ = v.ring.Probe(ctx, k.ID) }) // the key's state has the outcome
	}
	probes.Wait()
}

func (v *Vault) revokeKey(_ context.Context, id string) error {
	if err := v.ring.Revoke(id); err != nil {
		return err
	}
	v.detector.Forget(id)
	if err := atomicfile.Create(v.tombstonePath(id), 0o600, nil); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil
}

func (v *Vault) resumeKey(_ context.Context, id string) error {
	changed, err := v.ring.Resume(id)
	if changed {
		v.detector.Accept(id)
		v.auditLog.record(audit.Entry{Kind: audit.KeyResumed, Key: id})
	}
	return err
}
