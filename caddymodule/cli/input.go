package cli

import (
	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/util/smallfile"
)

// readInput returns the file called name, or standard input for "-".
func readInput(cmd *cobra.Command, name string, limit int) ([]byte, error) {
	if name == "-" {
		return smallfile.ReadFrom(cmd.InOrStdin(), "the input", limit)
	}
	return smallfile.Read(name, limit)
}
