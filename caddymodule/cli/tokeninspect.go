package cli

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit"
	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/capability"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
)

func inspectTokenCommand() *cobra.Command {
	var o inspectOptions
	cmd := &cobra.Command{
		Use:   "inspect [--public-key <key>] [<token> | -]",
		Short: "Shows a token's blocks and their ids, and checks its signatures",
		Long: `Prints each block's Datalog, and the id that revokes the block and every token
made from it. Signatures are checked only with --public-key. The exit statuses
are those of "license inspect".`,
		Example: `  tollgate license token inspect --public-key keys/issuer.pub - < token.txt`,
		Args:    cmdline.MaxArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			token, err := inputToken(cmd, args)
			if err != nil {
				return err
			}
			return o.biscuit(cmd, token)
		},
	}
	o.addTo(cmd)
	return cmd
}

type tokenReport struct {
	verdict
	LicenseID    string   `json:"license_id"`
	Entitlements []string `json:"entitlements"`
	keySeats
	ExpiresAt   *time.Time   `json:"expires_at"`
	Depth       int          `json:"depth"`
	Sealed      bool         `json:"sealed"`
	AdapterHash string       `json:"adapter_hash,omitempty"`
	Blocks      []tokenBlock `json:"blocks"`
	KeyID       string       `json:"key_id"`
}

type tokenBlock struct {
	ID      string   `json:"id"`
	Datalog []string `json:"datalog"`
	// ExternalKey is that of the third party that signed the block.
	ExternalKey string `json:"external_key,omitempty"`
}

func (o *inspectOptions) biscuit(cmd *cobra.Command, token string) error {
	if err := capability.CheckRootKeys(o.issuers); err != nil {
		return fmt.Errorf("--public-key: %w", err)
	}
	c, code, err := capability.Inspect(token)
	if errors.Is(err, capability.ErrTooDeep) {
		return exit(cmd, exitRefused, err)
	} else if err != nil {
		return exit(cmd, exitMalformed, err)
	}
	r := tokenReport{
		LicenseID: c.ID, Entitlements: append([]string{}, c.Entitlements...), ExpiresAt: timeOrNil(c.ExpiresAt),
		Depth: c.Depth, Sealed: c.Sealed, AdapterHash: c.AdapterHash, KeyID: record.KeyID(biscuit.KeyHashes(c)[0]),
		keySeats: seatsAmong(c.Entitlements),
	}
	for i, id := range c.BlockIDs {
		r.Blocks = append(r.Blocks, tokenBlock{id, code[i], c.ExternalKeys[i]})
	}
	_, signatureErr := capability.Verify(token, o.issuers...)
	return o.printVerdict(cmd, &r, signatureErr, checkExpiry(r.ExpiresAt))
}

func (r *tokenReport) fields(f table.Format) (names, values []string) {
	names = []string{"license_id", "entitlements", "expires_at", "depth", "sealed", "adapter_hash"}
	values = []string{
		r.LicenseID, listOrNone(r.Entitlements), expiryText(r.ExpiresAt),
		strconv.Itoa(r.Depth), strconv.FormatBool(r.Sealed), cmp.Or(r.AdapterHash, "none"),
	}
	for i, b := range r.Blocks {
		value := b.ID
		if f == table.Text {
			if b.ExternalKey != "" {
				value += "\n    // signed by the third party " + b.ExternalKey
			}
			value = strings.Join(append([]string{value}, b.Datalog...), "\n    ")
		}
		names, values = append(names, "block_"+strconv.Itoa(i)), append(values, value)
	}
	return r.addSeats(append(names, keyIDColumn), append(values, r.KeyID))
}
