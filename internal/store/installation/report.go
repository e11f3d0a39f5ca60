package installation

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"slices"
	"time"
)

// reportFormat is the version of a report's file.
const reportFormat = 1

// signingContext keeps a report's signature from meaning anything else.
const signingContext = "tollgate site report 1\n"

// A Report is what an installation tells its vendor. It has no personal data.
type Report struct {
	Format         int    `json:"tollgate_site_report"`
	InstallationID string `json:"installation_id"`
	// PublicKey is Ed25519's, in hex, as Signature is.
	PublicKey   string    `json:"public_key"`
	InstalledAt time.Time `json:"installed_at"`
	// StoreMadeAt is nil for a store from a release that did not note it.
	StoreMadeAt *time.Time `json:"store_made_at"`
	// Sequence counts the installation's reports, from 1.
	Sequence int64 `json:"sequence"`
	// MadeAt is by the remembered time, and MachineTime by the machine's clock.
	MadeAt      time.Time `json:"made_at"`
	MachineTime time.Time `json:"machine_time"`
	Evidence
	// Earlier has the digests of the reports just before this one, oldest first.
	Earlier []string `json:"earlier_reports"`
	// Nonce tells apart two reports that say the same.
	Nonce     string `json:"nonce"`
	Signature string `json:"signature,omitempty"`
}

// Digest is how later reports name this one. The signature covers all else.
func (r *Report) Digest() string {
	sum := sha256.Sum256([]byte(r.Signature))
	return hex.EncodeToString(sum[:12])
}

// ErrNone is the error of a report from a gateway that has nothing to report on.
var ErrNone = errors.New("this gateway has not yet had a site license or counted seats, so it has nothing to report")

// Report returns the next report's file. It fails unless the report has been
// counted in the store, as the next one would otherwise look like a rollback.
func (in *Installation) Report(ctx context.Context, usage UsageReader) ([]byte, error) {
	if err := in.checkExists(ctx); err != nil {
		return nil, err
	}
	in.use()
	if err := in.Save(ctx); err != nil { // this also brings the licenses that only other nodes know
		return nil, err
	}
	if err := in.CopyUsage(ctx, usage); err != nil {
		return nil, err
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	r := in.gather()
	var file []byte
	var err error
	sign := func(h *history) (err error) {
		file, err = in.nextReport(h, r)
		return err
	}
	if shared := in.shared(); shared != nil {
		err = in.share(ctx, shared, r, sign)
	} else {
		err = sign(&in.history)
	}
	if err == nil {
		err = in.saveLocal(ctx, r)
	}
	if err != nil {
		return nil, err
	}
	return file, nil
}

// checkExists keeps a mere question from making an installation.
func (in *Installation) checkExists(ctx context.Context) error {
	if in.InUse() || in.Exists() {
		return nil
	}
	if shared := in.shared(); shared != nil {
		if stored, err := shared.Get(ctx, historyKey); stored != nil || err != nil {
			return err
		}
	}
	return ErrNone
}

// nextReport signs a report of h, and counts it there.
func (in *Installation) nextReport(h *history, now Reading) ([]byte, error) {
	key := h.openKey(in.sealer)
	if key == nil { // the secret is lost; the vendor will see that the key has changed
		key = h.addKey(in.sealer)
	}
	r := Report{
		Format: reportFormat, InstallationID: h.ID, PublicKey: hex.EncodeToString(key[ed25519.SeedSize:]), InstalledAt: h.InstalledAt,
		Sequence: h.Reports + 1, MadeAt: toSecond(time.UnixMicro(in.node.Time)), MachineTime: toSecond(now.Wall),
		Evidence: h.Evidence, Earlier: append([]string{}, h.Links...), Nonce: randomID(8),
	}
	if !h.StoreMadeAt.IsZero() {
		r.StoreMadeAt = &h.StoreMadeAt
	}
	file, err := r.sign(key)
	if err != nil {
		return nil, err
	}
	h.Reports, h.Links = r.Sequence, last(slices.Concat(h.Links, []string{r.Digest()}), MaxLinks)
	in.changed()
	return file, nil
}

// sign sets the signature, and returns the file.
func (r *Report) sign(key ed25519.PrivateKey) ([]byte, error) {
	r.Signature = ""
	text, err := json.Marshal(r)
	if err != nil {
		return nil, err
	}
	fields, err := parseObject(string(text))
	if err != nil {
		return nil, err
	}
	r.Signature = hex.EncodeToString(ed25519.Sign(key, append([]byte(signingContext), canonical(fields)...)))
	file, err := json.MarshalIndent(r, "", "  ")
	return append(file, '\n'), err
}
