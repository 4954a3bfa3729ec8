#include "isa/batch_norm.h"
#include "isa/cells.h"
#include "isa/channels.h"
#include "isa/dropout.h"
#include "isa/loss_terms.h"

namespace trencadis {
namespace {

constexpr LayerOps MakeTable() {
  LayerOps ops{};
  ops.dropout = Dropout;
  ops.addDeviations = AddDeviations;
  ops.scaleChannels = ScaleChannels;
  ops.activationGradient = ActivationGradient;
  ops.addChannelGradients = AddChannelGradients;
  ops.channelInputGradient = ChannelInputGradient;
  ops.sumTaps = SumTaps;
  ops.addTapGradients = AddTapGradients;
  ops.maxPool = MaxPool;
  ops.maxPoolGradient = MaxPoolGradient;
  ops.averagePool = AveragePool;
  ops.averagePoolGradient = AveragePoolGradient;
  ops.activateSum = ActivateSum;
  ops.lstm = Lstm;
  ops.lstmGradient = LstmGradient;
  ops.gru = Gru;
  ops.gruGradient = GruGradient;
  ops.gruResetGradient = GruResetGradient;
  ops.lossTerms = LossTerms;
  return ops;
}

}  // namespace

extern const LayerOps TABLE = MakeTable();

}  // namespace trencadis
