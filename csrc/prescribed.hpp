// Unknowns that their own row prescribes, as where a boundary value is imposed by its row alone.
#pragma once

#include "backend.hpp"

namespace bromwich {

// For real matrices. The columns of such unknowns go to the right-hand side, so `rest` sees rows
// and columns of the identity in their place, and a symmetry is restored.
std::shared_ptr<Analysis> analyse_prescribed(std::shared_ptr<const Pattern> pattern,
                                             std::shared_ptr<const Analysis> rest);

}  // namespace bromwich
