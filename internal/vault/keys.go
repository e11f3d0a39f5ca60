package vault

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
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
	s, err := v.books.Show(ctx, sponsor)
	if err != nil {
		return keyring.Info{}, err
	}
	info, err := v.ring.Add(ctx, s.ID, provider, baseURL, secret)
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
	s, err := v.books.Show(ctx, sponsor)
	if err != nil {
		return err
	}
	_, err = v.ring.Register(s.ID, provider, baseURL, secret)
	return err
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
	changed, err := v.ring.SetPaused(id, false)
	if changed {
		v.auditLog.record(audit.Entry{Kind: audit.KeyResumed, Key: id})
	}
	return err
}
